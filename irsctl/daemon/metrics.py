"""Prometheus metrics. A scrape reads a status snapshot on a thread of its own, so the loop does no work."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from irsctl.model.errors import InputError, RunError, printable

Snapshot = Callable[[], Mapping[str, Any]]

_QUANTILES = {"p50": "0.5", "p99": "0.99", "max": "1"}


def split_address(address: str | int) -> tuple[str, int]:
    """Return the host and port of "[HOST:]PORT". The default host is loopback; port 0 is any free one."""
    host, _, port = str(address).strip().rpartition(":")
    if not re.fullmatch("[0-9]{1,5}", port) or int(port) > 65_535 or "/" in host:
        raise InputError(f"metrics is {printable(address, 80)!r}, but must be PORT or HOST:PORT, as in 9464")
    return host.strip("[]") or "127.0.0.1", int(port)


class MetricsServer:
    """Serves `snapshot()`, a Status as a plain map, at http://host:port/metrics."""

    def __init__(self, address: str | int, snapshot: Snapshot) -> None:
        self.host, port = split_address(address)
        registry = CollectorRegistry(auto_describe=False)
        registry.register(_StatusCollector(snapshot))
        try:
            self._server, self._thread = start_http_server(port, self.host, registry)
        except (OSError, UnicodeError) as error:
            raise RunError(f"cannot serve metrics on {printable(address, 80)}: {error}") from None
        self.port: int = self._server.server_port

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}/metrics"

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()


class _StatusCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        status = self._snapshot()
        yield from _state(status)
        yield from _counters(status)
        yield from _latency(status["latency_us"])
        # A void decision has no series at all, so that no graph shows secrecy during a hold.
        if status["decision"] is not None:
            yield from _rates(status["decision"])
            yield _gauge("underserved_users", "Users whose floor is missed.", len(status["underserved"]))
        if status["learning"] is not None:
            yield from _learning(status["learning"])
        if status["recording"] is not None:
            yield from _recording(status["recording"])


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"irsctl_{name}", meaning, value=value)


def _labelled(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[Any, float],
) -> Metric:
    family = kind(f"irsctl_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([printable(key)], value)
    return family


def _state(status: Mapping[str, Any]) -> Iterator[Metric]:
    board = status["board"]
    facts = {"mode": status["settings"]["mode"]} | {name: board[name] for name in ("port", "firmware")}
    info = GaugeMetricFamily("irsctl_info", "The mode and the board.", labels=["board", *facts])
    info.add_metric([printable(value or "") for value in (board["kind"], *facts.values())], 1)
    yield info
    yield _gauge("uptime_seconds", "Time since the daemon started.", status["uptime_s"])
    yield _gauge("resident_memory_bytes", "The daemon's resident memory.", status["rss_bytes"])
    yield _gauge("board_up", "1 while the board's pattern is known.", board["states"] is not None)
    yield _gauge("holding", "1 while no decision is in force.", status["decision"] is None)


def _counters(status: Mapping[str, Any]) -> Iterator[Metric]:
    for name, meaning, counts in (
        ("events", "The daemon's counters.", status["counters"]),
        ("board_events", "The board driver's counters.", status["board"]["counters"]),
    ):
        yield _labelled(CounterMetricFamily, name, meaning, "event", counts)
    meaning = "Time under decisions, and under each kind of hold."
    yield _labelled(CounterMetricFamily, "state_seconds", meaning, "state", status["seconds_in"])
    meaning = "The promised sum secrecy rate over time, with holds as zero."
    yield CounterMetricFamily("irsctl_promised_bits_per_hz", meaning, value=status["promised_bits_per_hz"])


def _latency(stages: Mapping[str, Mapping[str, float]]) -> Iterator[Metric]:
    family = GaugeMetricFamily(
        "irsctl_latency_seconds", "Each stage, over recent estimates.", labels=["stage", "quantile"]
    )
    for stage, figures in stages.items():
        for name, quantile in _QUANTILES.items():
            family.add_metric([stage, quantile], figures[name] / 1e6)
    yield family


def _rates(decision: Mapping[str, Any]) -> Iterator[Metric]:
    for name, field in (("rate", "rates"), ("secrecy_rate", "secrecy_rates")):
        if decision[field] is not None:
            meaning = f"Each user's {name.replace('_', ' ')} in the decision in force, in bit/s/Hz."
            yield _labelled(GaugeMetricFamily, name, meaning, "user", dict(enumerate(decision[field])))
    if decision["ssr"] is not None:
        yield _gauge("ssr", "The sum secrecy rate of the decision in force, in bit/s/Hz.", decision["ssr"])


def _learning(learning: Mapping[str, Any]) -> Iterator[Metric]:
    deltas = {"users": learning["delta"], "eve": learning["eve_delta"]}
    yield _labelled(GaugeMetricFamily, "delta", "The learnt size of the error.", "receiver", deltas)
    yield _gauge("delta_settled", "1 once the learnt size can be trusted.", learning["settled"])
    if learning["broken_share"] is not None:
        yield _gauge("broken_share", "Recent promises broken on the next estimate.", learning["broken_share"])
    yield CounterMetricFamily("irsctl_promises", "Promises checked.", value=learning["promises"])
    yield CounterMetricFamily("irsctl_broken_promises", "Those that broke.", value=learning["broken"])


def _recording(recording: Mapping[str, Any]) -> Iterator[Metric]:
    yield _gauge("recording_up", "1 until the recording stops.", not recording["problem"])
    for name, meaning in (("bytes", "Bytes recorded."), ("dropped", "Records dropped for a slow disk.")):
        yield CounterMetricFamily(f"irsctl_recording_{name}", meaning, value=recording[name])

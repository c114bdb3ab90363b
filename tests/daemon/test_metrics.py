import http.client
import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from irsctl import InputError, RunError
from irsctl.daemon.metrics import MetricsServer, split_address
from irsctl.simulation.scenario import Scenario
from tests.daemon.support import PATIENT


def scrape(port):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", "/metrics")
    families = list(text_string_to_metric_families(connection.getresponse().read().decode()))
    connection.close()
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


@pytest.mark.slow
def test_metrics_follow_a_real_daemon_and_show_no_secrecy_during_a_hold(make_daemon, make_board, tmp_path):
    board = make_board(port=tmp_path / 'a "board"\\')
    daemon = make_daemon(board, metrics=0, record=tmp_path / "run", **PATIENT)
    client = daemon.client()
    decision = client.receive_decision(client.send_estimate(Scenario().draw(0)))
    daemon.wait_for(lambda _: "metrics at" in daemon.log())
    port = int(re.search(r"http://127\.0\.0\.1:(\d+)/metrics", daemon.log())[1])
    found = scrape(port)
    assert found["irsctl_ssr",] == decision.ssr
    assert [found["irsctl_secrecy_rate", str(user)] for user in range(6)] == decision.secrecy_rates
    assert found["irsctl_events_total", "estimates"] == 1
    assert (found["irsctl_holding",], found["irsctl_board_up",], found["irsctl_recording_up",]) == (0, 1, 1)
    assert found["irsctl_events_total", "rejected_size"] == found["irsctl_board_events_total", "reboots"] == 0
    manual = (Path(__file__).parents[2] / "docs/lab.md").read_text()
    assert all(f"`{name.removeprefix('irsctl_')}`" in manual for name, *_ in found)
    assert any(key[0] == "irsctl_info" and board.port in key for key in found)

    board.unplug()
    daemon.wait_for(lambda status: status.hold)
    found = scrape(port)
    assert (found["irsctl_holding",], found["irsctl_board_up",]) == (1, 0)
    assert not [key for key in found if "rate" in key[0] or "ssr" in key[0]]


def test_the_default_host_is_loopback():
    assert split_address(9464) == split_address(":9464") == ("127.0.0.1", 9464)
    assert split_address("[::1]:1") == ("::1", 1)


@pytest.mark.parametrize("address", ["", "x", "70000", "-1", "http://127.0.0.1:9464"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        split_address(address)


def test_a_port_in_use_is_an_error_and_close_frees_it():
    first = MetricsServer(0, dict)
    with pytest.raises(RunError, match="in use"):
        MetricsServer(first.port, dict)
    first.close()
    MetricsServer(first.port, dict).close()

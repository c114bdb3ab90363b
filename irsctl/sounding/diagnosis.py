"""Why a fit is poor: the likely cause, from the readings themselves and from how repeated probes compare."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.sounding.readings import Layout, Mask, Readings
from irsctl.sounding.retrieval import align

POOR_MISFIT = 0.25
USELESS_MISFIT = 0.5

CAUSES = {
    "unsynchronised": "repeated probes agree in size but not in phase, so the radios are probably not "
    "synchronised. Sound with reading 'free-phase' (--sound-reading free-phase), or give them a common clock "
    "and phase reference",
    "lagging": "a repeated probe agrees only when the pattern before it was the same, so the radio probably "
    "answers from samples taken before the latch. Drop its buffered samples at each probe",
    "moving": "repeated probes agree when close in time but not when far apart, so the channel is probably "
    "moving. Keep the scene still, or sound faster with larger groups or a higher baud rate",
    "model": "repeated probes agree, but the surface does not act as its table says. Check the table, its "
    "frequency, whether the receiver saturates or changes its gain, and that amplitudes and powers are not "
    "mixed up",
    "spike": "one reading is far above all the others, so it is probably wrong. Delete it from a log, or "
    "sound again without the interference",
    "noise": "even back-to-back repeats differ, so the pilots are probably too weak, or miss the surface. "
    "Use longer or stronger pilots, or larger groups",
    "unmoved": "the readings are constant, whatever the probe, so the radio probably sends zeros or an old "
    "buffer. Check that it takes new samples for each probe",
    "clipped": "many probes read the very same extreme value, so the readings are clipped. Set the "
    "receiver's gain so that it neither saturates nor falls to the bottom of its range",
    "decibels": "the readings fit a surface as dB and not as powers, so they are probably in dB. Give linear "
    "powers: 10**(dB/10)",
    "trial": "the solver's own pattern did not act as the random ones predict, as happens when Eve stands in "
    "line with a user. Use mode 'outage', whose δ now allows for that",
    "few": "there are too few probes, as readings without a common phase take about four for each element. "
    "Measure more, or move the elements in groups",
    "unknown": "the cause may be noise, a moving channel, unsynchronised radios or a wrong table. To tell "
    "them apart, measure one pattern twice at the start and twice at the end",
}
_HEADINGS = {
    "unmoved": "no channel",
    "clipped": "bad readings",
    "decibels": "bad readings",
    "trial": "doubtful fit",
}


@dataclass(frozen=True, eq=False)
class Verdict:
    cause: str = ""  # a key of CAUSES, or empty for a good fit
    links: Mask = field(default_factory=lambda: np.zeros(0, bool))  # those that the cause applies to
    usable: bool = True  # whether the channel may go to the solver
    wants_more: bool = False  # whether more probes may mend it

    def in_words(self, layout: Layout, misfit: float) -> str:
        if not self.cause:
            return ""
        who = layout.name_links(self.links)
        if self.cause in _HEADINGS:
            return f"{_HEADINGS[self.cause]} for {who}: {CAUSES[self.cause]}"
        return f"poor fit for {who} (misfit up to {misfit:.0%}): {CAUSES[self.cause]}"


GOOD = Verdict()


class Repeats:
    """The pairs of probes that played one pattern: back to back (`near`), or further apart (`far`)."""

    def __init__(self, states: StateArray) -> None:
        times = defaultdict(list)
        for time, pattern in enumerate(states):
            times[pattern.tobytes()].append(time)
        self.pairs = [
            (a, b) for seen in times.values() for at, a in enumerate(seen) for b in seen[at + 1 : at + 4]
        ]
        self.near = [(a, b) for a, b in self.pairs if b == a + 1]
        self.far = [(a, b) for a, b in self.pairs if b > a + 1]


def noise_between(pairs: list[tuple[int, int]], values: ComplexArray, turn: bool) -> RealArray:
    """Return each link's noise power in one value, after the best turn of each pair's phase if asked."""
    first, second = values[np.transpose(pairs)]
    return mean_power(first - (align(second, first) if turn else second)) / 2


def likely_cause(repeats: Repeats, values: ComplexArray, noise: RealArray, *, free_phase: bool) -> str:
    """Return a key of CAUSES, by comparing the repeats with each link's unexplained `noise` power."""
    near, far = repeats.near, repeats.far
    if not near or not far:
        return "unknown"

    def gap(pairs: list[tuple[int, int]], turn: bool = free_phase) -> float:
        return float((noise_between(pairs, values, turn) / noise).mean())

    if gap(repeats.pairs) < (0.2 if free_phase else 0.1):
        return "model"
    # With one antenna, a turn explains half of any difference, and often far more by chance.
    if gap(repeats.pairs, turn=True) < (0.1 if values.shape[2] > 1 else 0.02) * gap(repeats.pairs):
        return "unsynchronised"
    second = {b for _, b in near}
    settled = [(a, b) for a, b in far if a in second and b in second]
    if settled and gap(settled) < 0.05 * gap(near):
        return "lagging"
    return "moving" if gap(near) < 0.2 * gap(far) else "noise"


def unmoved(values: ComplexArray | RealArray, layout: Layout, rounding: float = 0.0) -> Mask:
    """Return the links of each receiver that read the same under every probe, as no live radio does."""
    same = (np.abs(values - values[0]) <= rounding * np.abs(values[0])).all(axis=(0, 2))
    return np.tile(same.reshape(-1, layout.receivers).all(axis=0), layout.subcarriers)


def clipped(readings: Readings) -> Mask:
    """Return the links whose readings pile up at an extreme: in size, or in either part."""
    distinct = list({pattern.tobytes(): row for row, pattern in enumerate(readings.states)}.values())
    values = readings.values[distinct]
    sizes, parts = np.abs(values), np.maximum(np.abs(values.real), np.abs(values.imag))
    return _piles_up(sizes.max(axis=2)) | _piles_up(parts.max(axis=2)) | _piles_up(-sizes.max(axis=2))


def spiked(values: ComplexArray) -> Mask:
    """Return the links whose greatest reading is more than 10 dB above the next."""
    second, first = np.sort((np.abs(values) ** 2).sum(axis=2), axis=0)[-2:]
    return np.asarray(first > 10 * second)


def mean_power(values: ComplexArray) -> RealArray:
    """Return each link's mean power in P×L×M values."""
    return np.asarray(np.mean(np.abs(values) ** 2, axis=(0, 2)))


def _piles_up(levels: RealArray) -> Mask:
    """Tell, for each column, whether its highest value is far more common than the next few.

    Coarse steps, such as whole decibels, make every value common. They are no pile.
    """
    highest = levels.max(axis=0)
    at_top = levels >= highest - 1e-6 * np.abs(highest)
    piled = np.asarray(at_top.sum(axis=0) >= max(4, 0.01 * len(levels)))
    for link in np.flatnonzero(piled):
        steps = np.round(levels[~at_top[:, link], link] / (np.abs(levels[:, link]).max() or 1), 6)
        counts = np.unique(steps, return_counts=True)[1]
        piled[link] = len(counts) >= 6 and at_top[:, link].sum() > 3 * counts[-6:].mean()
    return piled

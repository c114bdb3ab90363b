from collections import Counter

import pytest

from irsctl import InputError
from irsctl.cli.fault_options import FAULT_FLAGS
from irsctl.emulator.faults import OUTAGES, ByteDamage, Faults, Injector
from tests.emulator.driving import eventually

STREAM = bytes(range(250)) * 400


def damaged(faults, read_size, counters=None, stream=STREAM):
    damage = ByteDamage(faults, "to board", Counter() if counters is None else counters)
    return b"".join(damage.apply(stream[at : at + read_size]) for at in range(0, len(stream), read_size))


def test_every_fault_is_a_flag():
    assert tuple(FAULT_FLAGS) == Faults.__struct_fields__


def test_the_seed_alone_decides_which_bytes_are_hit():
    chances = {"bit_flip": 0.01, "drop": 0.01, "repeat": 0.01}
    once = damaged(Faults(seed=1, **chances), 7)
    assert once == damaged(Faults(seed=1, **chances), 4096)
    assert once != damaged(Faults(seed=2, **chances), 7)
    assert damaged(Faults(), 7) == STREAM


@pytest.mark.parametrize("chance", [0.01, 0.5, 1.0])
@pytest.mark.parametrize(("fault", "growth"), [("bit_flip", 0), ("drop", -1), ("repeat", 1)])
def test_bytes_are_hit_at_the_chance_asked_for(fault, growth, chance):
    counters, stream = Counter(), STREAM[: int(1000 / chance)]
    output = damaged(Faults(**{fault: chance}), 64, counters, stream)
    assert counters[fault] == pytest.approx(chance * len(stream), rel=0.1)
    assert len(output) == len(stream) + growth * counters[fault]
    if fault == "bit_flip":
        assert (int.from_bytes(output) ^ int.from_bytes(stream)).bit_count() == counters["bit_flip"]


def test_replies_are_lost_and_late_at_the_chances_asked_for():
    injector = Injector(Faults(lost_ack=0.2, late_ack=0.5, late_ms=3), Counter(), 0)
    delays = Counter(injector.reply_delay_ns() for _ in range(10_000))
    assert delays == pytest.approx({None: 2000, 3_000_000: 4000, 0: 4000}, rel=0.1)


@pytest.mark.parametrize("outage", OUTAGES)
def test_outages_recur_by_themselves(make_board, outage):
    emulator = make_board(baud=300, faults=Faults(outage_ms=1, **{f"{outage}_every_s": 0.01}))
    eventually(lambda: emulator.counters[outage] >= 3)


@pytest.mark.parametrize("faults", [{"bit_flip": -1}, {"late_ack": float("nan")}, {"reboot_every_s": 0}])
def test_a_bad_fault_is_refused_by_name(faults):
    with pytest.raises(InputError, match=next(iter(faults))):
        Faults(**faults)

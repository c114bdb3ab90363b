from contextlib import closing

import pytest

from irsctl import InputError, RunError
from irsctl.emulator.latches import LatchLog, LatchWriter, log_path


@pytest.fixture
def port(tmp_path):
    return str(tmp_path / "board")


def test_it_tells_what_was_in_force_at_any_time(port):
    with closing(LatchWriter(port, 2, 8)) as writer, LatchLog(port) as log:
        for index in range(50):
            writer.append(bytes([index, 7]), 10 * index + 95, 10 * index + 100, "host")
        assert (log.elements, log.bits, log.count) == (2, 8, 50)
        assert log.latest() == (49, bytes([49, 7]), 585, 590, "host")
        assert [latch.index for latch in log.since(48)] == [48, 49]
        assert log.at(99) is None
        for time_ns in range(100, 620):
            assert log.at(time_ns).states[0] == min((time_ns - 100) // 10, 49)


def test_a_full_ring_loses_its_oldest_and_shows_it(port):
    with closing(LatchWriter(port, 16384, 8)) as writer, LatchLog(port) as log:
        for index in range(3000):
            writer.append(bytes([index % 256]) * 16384, index, index, "host")
        kept = log.since(0)
        assert 0 < kept[0].index < 2999
        assert [latch.latched_ns for latch in kept] == list(range(kept[0].index, 3000))
        assert log.at(kept[0].index) == kept[0]
        assert log.at(kept[0].index - 1) is None


def test_a_port_without_an_emulator_is_explained(port):
    with pytest.raises(RunError, match="irsctl emulate"):
        LatchLog(port)


def test_a_newer_log_is_refused(port):
    with closing(LatchWriter(port, 2, 1)):
        with open(log_path(port), "r+b") as file:
            file.seek(16)
            file.write(b"\x02")
        with pytest.raises(InputError, match="version"):
            LatchLog(port)

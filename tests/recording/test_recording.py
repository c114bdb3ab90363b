import os
import stat
import threading
import time
from collections import Counter
from pathlib import Path

import msgpack
import numpy as np
import pytest

from irsctl import InputError, Settings, Solver
from irsctl.recording import format as recording
from irsctl.recording.format import Call, Estimate, Gap, NewSolver, Published, Recording
from irsctl.recording.recorder import Recorder
from irsctl.simulation.scenario import Scenario
from irsctl.wire import messages
from tests.daemon.support import daemon_in_thread, decide, until

SAMPLE = Path(__file__).parents[1] / "data" / "recordings" / "version-1.irsrec"


def record_messages(path, count):
    recorder = Recorder(path)
    for index in range(count):
        recorder.published(bytes([index]) * (index + 1))
    recorder.close()
    return path.read_bytes()


def test_the_stored_sample_opens_whole():
    sample = Recording(SAMPLE)
    records = list(sample)
    kinds = Counter(type(record) for record in records)
    assert sample.unread_bytes == 0
    assert (kinds[Estimate], kinds[NewSolver]) == (6, 2)
    modes = [Settings.from_plain(each.settings).mode for each in records if isinstance(each, NewSolver)]
    assert modes == ["perfect", "robust"]
    assert {each.channel().G.shape for each in records if isinstance(each, Estimate)} == {(8, 3)}


def test_the_sample_with_subcarriers_and_eves_opens_whole():
    path = SAMPLE.with_name("version-2.irsrec")
    channels = [record.channel() for record in Recording(path) if isinstance(record, Estimate)]
    assert path.read_bytes()[:20] == b"irsctl recording\2\0\0\0"
    assert [(channel.F, channel.E) for channel in channels] == [(1, 1), (1, 2), (3, 2), (3, 2)]
    assert channels[-1].eves.shape == (3, 2, 16)
    assert np.ptp(channels[-1].frequencies) > 1e7


@pytest.mark.parametrize("from_wire", [False, True])
@pytest.mark.parametrize("sizes", [{"F": 2}, {"E": 2}, {"F": 3, "E": 2}])
def test_the_version_rises_with_the_first_channel_that_needs_it(tmp_path, sizes, from_wire):
    recorder, solver, channel = Recorder(tmp_path / "run"), Solver(bits=1), Scenario(3, 8, 2, **sizes).draw(0)
    recorder.solved(solver, Scenario(3, 8, 2).draw(0), None, None)
    if from_wire:
        channel = messages.Estimate.of(channel, 0).channel()
        until(lambda: recorder.status()["records"] == 4)
        assert (tmp_path / "run").read_bytes()[16] == 1
    recorder.solved(solver, channel, None, None)
    recorder.close()
    assert (tmp_path / "run").read_bytes()[16] == 2
    stored = list(Recording(tmp_path / "run"))[-2].channel().arrays()
    assert stored.keys() == channel.arrays().keys()
    assert all(np.array_equal(stored[name], array) for name, array in channel.arrays().items())


def test_a_reader_written_from_the_docs_gets_the_channel_back(tmp_path):
    channel, recorder = Scenario(3, 8, 2).draw(0), Recorder(tmp_path / "run")
    solver = Solver(bits=1)
    recorder.solved(solver, channel, None, (b"beams", bytes(8)))
    recorder.solved(solver, channel, bytes(8), None)
    recorder.close()
    data, records = (tmp_path / "run").read_bytes(), []
    assert data[:20] == b"irsctl recording\1\0\0\0"
    data = data[20:]
    while data:
        end = 8 + int.from_bytes(data[:4], "little")
        records.append(msgpack.unpackb(data[8:end]))
        data = data[end:]
    assert [record["kind"] for record in records] == ["start", "settings", "estimate", "solve", "solve"]
    assert np.array_equal(np.frombuffer(records[2]["arrays"][0], "<c16").reshape(8, 3), channel.G)
    assert stat.S_IMODE((tmp_path / "run").stat().st_mode) == 0o600


def test_a_file_cut_anywhere_opens_up_to_its_last_whole_record(tmp_path):
    whole, cut = record_messages(tmp_path / "whole", 5), tmp_path / "cut"
    records, counts = list(Recording(tmp_path / "whole")), []
    for size in range(20, len(whole) + 1):
        cut.write_bytes(whole[:size])
        opened = Recording(cut)
        read = list(opened)
        assert read == records[: len(read)]
        if not opened.unread_bytes:
            counts.append(len(read))
    assert counts == list(range(len(records) + 1))


@pytest.mark.parametrize(
    ("spoil", "kept"),
    [
        (lambda data: data + bytes(4096), 6),
        (lambda data: data + b"\xff" * 64, 6),
        (lambda data: data[:-1] + b"\x05", 5),
    ],
)
def test_a_damaged_tail_is_left_unread(tmp_path, spoil, kept):
    (tmp_path / "spoilt").write_bytes(spoil(record_messages(tmp_path / "whole", 5)))
    opened = Recording(tmp_path / "spoilt")
    assert len(list(opened)) == kept
    assert opened.unread_bytes > 0


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "not a recording"), (b"PK" * 50, "not a recording"), (recording.MAGIC + b"\3\0\0\0", "version 3")],
)
def test_other_files_and_newer_versions_are_refused(tmp_path, data, cause):
    (tmp_path / "other").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        Recording(tmp_path / "other")


def test_a_file_is_overwritten_only_when_asked(tmp_path):
    path = tmp_path / "run"
    before = record_messages(path, 5)
    with pytest.raises(InputError, match="--overwrite"):
        Recorder(path)
    assert path.read_bytes() == before
    path.chmod(0o644)
    Recorder(path, overwrite=True).close()
    assert (len(list(Recording(path))), path.stat().st_mode & 0o777) == (1, 0o600)


def test_a_folder_and_a_cut_heading_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(recording.MAGIC + b"\1")
    for path, cause in ((tmp_path, "is not a file"), (tmp_path / "cut", "not a recording")):
        with pytest.raises(InputError, match=cause):
            Recording(path)


def test_a_disk_that_takes_part_of_each_write_still_gets_everything(tmp_path, monkeypatch):
    record_messages(tmp_path / "whole", 5)
    monkeypatch.setattr(os, "writev", lambda descriptor, parts: os.write(descriptor, parts[0][:3]))
    record_messages(tmp_path / "parts", 5)
    assert list(Recording(tmp_path / "parts"))[1:] == list(Recording(tmp_path / "whole"))[1:]


def test_a_disk_that_hangs_at_the_end_is_reported_and_nothing_more_is_kept(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr("irsctl.recording.recorder._CLOSE_TIMEOUT_S", 0.01)
    monkeypatch.setattr(os, "writev", lambda _, parts: released.wait() and sum(map(len, parts)))
    recorder = Recorder(tmp_path / "run")
    try:
        recorder.close()
        assert "is incomplete" in recorder.problem
        recorder.published(b"late")
    finally:
        released.set()
    recorder.close()
    assert recorder.status()["records"] == 1


def test_a_stalled_disk_costs_marked_drops_and_bounded_memory(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    recorder = Recorder(tmp_path / "pipe", overwrite=True, buffer_bytes=100_000)
    for _ in range(5000):  # nobody reads, so a recorder that blocked would hang here
        recorder.published(bytes(1000))
    dropped = recorder.status()["dropped"]
    assert dropped > 4700
    solver, channel = Solver(bits=1), Scenario(3, 8, 2).draw(0)
    recorder.solved(solver, channel, None, None)

    def copy():
        os.set_blocking(reader, True)
        with open(reader, "rb") as pipe:
            (tmp_path / "run").write_bytes(pipe.read())

    copier = threading.Thread(target=copy)
    copier.start()
    while recorder.status()["records"] < 5000 - dropped:
        time.sleep(0.01)
    recorder.solved(solver, channel, None, None)
    recorder.close()
    copier.join()
    records = list(Recording(tmp_path / "run"))
    assert sum(record.dropped for record in records if isinstance(record, Gap)) == dropped + 1
    assert sum(isinstance(record, Published) for record in records) == 5000 - dropped
    assert [type(record) for record in records[-4:]] == [Gap, NewSolver, Estimate, Call]
    assert records[-3].late


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's /dev/full")
def test_a_full_disk_stops_the_recording_and_not_the_loop(emulated_board, caplog):
    with daemon_in_thread(emulated_board, record="/dev/full", overwrite=True) as client:
        until(lambda: "No space left" in client.status().recording["problem"])
        assert decide(client, Scenario().draw(0)).seq == 0
    assert caplog.text.count("No space left") == 1

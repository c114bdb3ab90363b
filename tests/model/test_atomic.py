import errno
import os

import pytest

from irsctl import InputError, RunError
from irsctl.model.atomic import atomic_write, write_text


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    def fill_the_disk():
        with atomic_write(tmp_path / "file") as file:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")

    write_text(tmp_path / "file", "old")
    with pytest.raises(RunError, match="No space"):
        fill_the_disk()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


def test_links_and_permissions_are_kept(tmp_path):
    write_text(tmp_path / "file", "old", mode=0o600)
    (tmp_path / "link").symlink_to("file")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "file").read_text() == "new"
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


def test_a_new_file_follows_the_umask_and_is_not_executable(tmp_path):
    before = os.umask(0o022)
    try:
        write_text(tmp_path / "file", "new")
    finally:
        os.umask(before)
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o644


def test_permissions_are_kept_whatever_the_umask(tmp_path):
    write_text(tmp_path / "file", "old")
    (tmp_path / "file").chmod(0o664)
    before = os.umask(0o077)
    try:
        write_text(tmp_path / "file", "new")
    finally:
        os.umask(before)
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o664


@pytest.mark.parametrize("protected", ["file", "."])
def test_a_protected_file_is_not_replaced(tmp_path, monkeypatch, protected):
    write_text(tmp_path / "file", "old")
    # Root may write anything, so the system's answer is stood in for.
    monkeypatch.setattr(os, "access", lambda path, _: not os.path.samefile(path, tmp_path / protected))
    with pytest.raises(InputError, match="permission denied"):
        write_text(tmp_path / "file", "new")
    assert (tmp_path / "file").read_text() == "old"


def test_refusals(tmp_path):
    write_text(tmp_path / "file", "old", overwrite=False)
    os.mkfifo(tmp_path / "pipe")
    for name, message in (("file", "exists already"), ("pipe", "not a file"), ("no/file", "does not exist")):
        with pytest.raises(InputError, match=message):
            write_text(tmp_path / name, "new", overwrite=False)
    assert (tmp_path / "file").read_text() == "old"


@pytest.mark.parametrize("overwrite", [True, False])
def test_the_whole_content_is_on_the_disk_before_the_name_and_then_the_name(tmp_path, monkeypatch, overwrite):
    synced, sync = [], os.fsync

    def note(descriptor):
        facts = os.fstat(descriptor)
        synced.append((facts.st_ino, facts.st_size, (tmp_path / "file").exists()))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    write_text(tmp_path / "file", "whole", overwrite=overwrite)
    content, folder = synced
    assert content == ((tmp_path / "file").stat().st_ino, len("whole"), False)
    assert (folder[0], folder[2]) == (tmp_path.stat().st_ino, True)

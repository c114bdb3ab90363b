"""Moved to irsctl.model.atomic."""

from irsctl.model.atomic import FilePath, atomic_write, check_writable, write_bytes, write_text

__all__ = ["FilePath", "atomic_write", "check_writable", "write_bytes", "write_text"]

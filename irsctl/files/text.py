"""Moved to irsctl.model.text."""

from irsctl.model.text import UNREADABLE, decode_text, read_text

__all__ = ["UNREADABLE", "decode_text", "read_text"]

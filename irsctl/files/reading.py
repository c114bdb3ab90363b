"""Moved to irsctl.files.options."""

from irsctl.files.options import LoadOptions

Reading = LoadOptions

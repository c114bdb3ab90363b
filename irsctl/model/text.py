"""The one place that turns a file's bytes into text."""

import codecs

from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20
UNREADABLE = "\ufffd"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_END_OF_DOS_FILE = "\x1a"


def read_text(path: FilePath, limit: int = MAX_TEXT_BYTES, *, code_page: str = "cp1252") -> str:
    """Return the file's text, without a byte-order mark and with LF line ends.

    What is not Unicode is read in `code_page`. That guess suits formats whose values are all ASCII. Others
    pass "ascii", and refuse a value that then holds UNREADABLE.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes for this kind of file")
    return decode_text(data, str(path), code_page)


def decode_text(data: bytes, name: str, code_page: str = "cp1252") -> str:
    """Decode UTF-8, UTF-16, UTF-32 or, failing those, `code_page`."""
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{name} is a workbook or an archive, not text: save it as CSV or plain text")
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} is damaged: it is not valid {encoding} at byte {error.start}") from None
        text = data.decode(code_page, errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.lstrip("\ufeff").rstrip(_END_OF_DOS_FILE).replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:512:2], data[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None

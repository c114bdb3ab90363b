"""Patterns in files: rows of states, lists of hex as boards' users save them, and designs."""

import re
from pathlib import Path

import numpy as np

from irsctl.files.array_files import open_arrays
from irsctl.files.designs import count_designs, load_design
from irsctl.files.versions import check_version
from irsctl.model.atomic import FilePath
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.surface import MAX_BITS, ideal_states
from irsctl.model.text import read_text

_NUMBER = re.compile(r"[-+]?\d{1,30}(?:\.\d{0,30})?(?:e[-+]?\d{1,2})?", re.A)
_VERSION = re.compile(r"^\W*irsctl pattern version (\d{1,9})", re.M)
_PLAIN = str.maketrans(dict.fromkeys("\"'`\u200b\ufeff") | dict.fromkeys("[]{}", " "))
_MARKED_HEX = re.compile(r"(?<!\d)0x(\w*)")
_READ_BACK = re.compile(r"#(?=0x)")
_ASSIGNMENT = re.compile(r"^ *[a-z_]\w* *=(?= *[\[{])", re.M)
_MAX_FILE_BYTES = 16 * 2**20

_Lines = dict[int, str]  # by their numbers, without comments and empty lines


def read_pattern(path: FilePath, elements: int, bits: int, columns: int, pick: int | None = None) -> bytes:
    """Return the file's pattern, or number `pick` of several, counted from 1."""
    suffix = Path(path).suffix.lower()
    is_arrays = suffix in (".npy", ".npz", ".mat")
    text = _only_array_as_text(path) if is_arrays else read_text(path, _MAX_FILE_BYTES)
    if text is None or (suffix == ".json" and '"W"' in text):
        return _from_design(path, elements, bits, pick)
    text = _ASSIGNMENT.sub("", text.lower()).translate(_PLAIN)
    if version := _VERSION.search(text[:4096]):
        check_version(path, int(version[1]))
    try:
        if text.startswith("draw,status,"):
            raise InputError("it holds only a design's rates. Write the design as .npz, .mat or .json")
        patterns = _from_text(text, elements, bits, columns)
        # A log may hold a pattern twice, as sent and as read back.
        return patterns[0 if pick is None and len(set(patterns)) == 1 else _picked(len(patterns), pick)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _only_array_as_text(path: FilePath) -> str | None:
    """Return the rows of a file that holds one matrix or vector, and None for any other, such as a design."""
    with open_arrays(path) as arrays:
        if len(arrays) != 1 or len(arrays[0].shape) > 2:
            return None
        rows = np.atleast_2d(arrays[0].read(most=_MAX_FILE_BYTES // 2))
    return "\n".join(" ".join(map(str, row)) for row in (rows + 0).tolist())


def from_hex(digits: str, elements: int, bits: int) -> bytes:
    """Return the states in lower-case hex, whose first digit starts with the top bit of element 0."""
    if stray := re.search("[^0-9a-f]", digits):
        raise InputError(f"the pattern has {stray[0]!r} among its hex digits")
    if len(digits) not in (lengths := _hex_lengths(elements, bits)):
        raise InputError(
            f"the pattern has {len(digits)} hex digits, but {elements} {bits}-bit elements take {lengths[0]}"
        )
    stream = np.unpackbits(np.frombuffer(bytes.fromhex(digits + "0" * (len(digits) % 2)), np.uint8))
    if stream[elements * bits :].any():
        raise InputError("the pattern has bits set after the last element: element 0 is in the first digit")
    return (np.packbits(stream[: elements * bits].reshape(elements, bits), axis=1) >> 8 - bits).tobytes()


def _is_hex(text: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]+", text))


def _hex_lengths(elements: int, bits: int) -> tuple[int, int]:
    needed = -(-elements * bits // 4)
    return needed, needed + needed % 2


def _picked(count: int, pick: int | None) -> int:
    if pick is None and count > 1:
        raise InputError(f"it holds {count} patterns: choose one with --pick N, from 1 to {count}")
    if pick is not None and not 1 <= pick <= count:
        held = "one pattern" if count == 1 else f"{count} patterns"
        raise InputError(f"--pick is {pick}, but the file holds {held}, counted from 1")
    return (pick or 1) - 1


def _from_design(path: FilePath, elements: int, bits: int, pick: int | None) -> bytes:
    count = count_designs(path)
    try:
        draw = _picked(count, pick)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    design = load_design(path, draw)
    remedy = f"solve again with --bits {bits}, or with the board's states as --surface"
    if design.states is None:
        raise InputError(f"{path} has continuous phases and no states, so no board can latch it: {remedy}")
    if len(design.states) != elements:
        raise InputError(f"{path} is for {len(design.states)} elements, but the board has {elements}")
    if not _suits(design, bits):
        raise InputError(f"{path} was solved for other states than this {bits}-bit board has: {remedy}")
    return design.states.tobytes()


def _suits(design: Design, bits: int) -> bool:
    """State 1 is half a turn on a one-bit board and a quarter on a two-bit one, so range is not enough."""
    states = np.asarray(design.states)
    if design.settings is not None and (table := design.settings.table) is not None:
        return bool(2 ** (bits - 1) < table.shape[-1] <= 2**bits)
    ideal_for = [
        count
        for count in range(1, MAX_BITS + 1)
        if states.max() < 2**count and np.allclose(ideal_states(count)[states], design.reflection)
    ]
    return bool(states.max() < 2**bits) and (bits in ideal_for or not ideal_for)


def _from_text(text: str, elements: int, bits: int, columns: int) -> list[bytes]:
    lines = _uncommented(text)
    with_read_backs = _uncommented(_READ_BACK.sub("!", text))
    if with_read_backs != lines:
        # Beside one plain pattern, a line that starts with #0x is a comment.
        try:
            plain = [] if "!0x" in text else _from_lines(lines, elements, bits, columns)
        except InputError:
            plain = []
        if len(plain) == 1:
            return plain
    return _from_lines(with_read_backs, elements, bits, columns)


def _uncommented(text: str) -> _Lines:
    cut = (re.split("[#%]", line, maxsplit=1)[0].strip() for line in text.split("\n"))
    return {number: line for number, line in enumerate(cut, 1) if line}


def _from_lines(lines: _Lines, elements: int, bits: int, columns: int) -> list[bytes]:
    try:
        if not next(iter(lines.values()), "").lstrip("!").startswith("0x"):
            return _from_rows(_rows_of_states(lines, bits), elements, columns)
    except InputError:
        if any(map(_MARKED_HEX.search, lines.values())):
            return _from_marked_hex(lines, elements, bits)
        if patterns := _from_bare_digits(lines, elements, bits, columns):
            return patterns
        raise
    return _from_marked_hex(lines, elements, bits)


def _from_marked_hex(lines: _Lines, elements: int, bits: int) -> list[bytes]:
    """Read a pattern at each 0x, whatever labels stand round it, or else one that runs over the lines."""
    words = [(at, digits) for at, line in lines.items() for digits in _MARKED_HEX.findall(line)]
    lengths = _hex_lengths(elements, bits)
    if any(len(digits) in lengths for _, digits in words):
        words += [(at, line) for at, line in lines.items() if len(line) in lengths and _is_hex(line)]
        words.sort(key=lambda word: word[0])
        return [_hex_on_line(at, digits, elements, bits) for at, digits in words]
    start, first = words[0][0], lines[words[0][0]].partition("0x")[2]
    parts = [first, *(line for at, line in lines.items() if at > start)]
    if len(words) > 1 and all(len(re.sub(r"!?0x|\s", "", part)) in lengths for part in parts):
        return [from_hex(re.sub(r"!?0x|\s", "", part), elements, bits) for part in parts]
    return [from_hex(re.sub(r"!?0x|[\s,]", "", " ".join(parts)), elements, bits)]


def _hex_on_line(number: int, digits: str, elements: int, bits: int) -> bytes:
    try:
        return from_hex(digits, elements, bits)
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None


def _from_bare_digits(lines: _Lines, elements: int, bits: int, columns: int) -> list[bytes]:
    """Read hex without 0x, or states of one digit without separators. Return nothing for anything else."""
    lengths = _hex_lengths(elements, bits)
    parts = ["".join(line.split()) for line in lines.values()]
    joined = "".join(parts)
    if re.fullmatch("[0-9]+", joined) and int(max(joined)) < 2**bits:
        if len(joined) == elements and len(parts[0]) in (1, columns, elements):
            return [bytes(map(int, joined))]
        if all(len(part) == elements for part in parts):
            return [bytes(map(int, part)) for part in parts]
    if len(joined) in lengths and _is_hex(joined) and not joined.isdigit():
        return [from_hex(joined, elements, bits)]
    patterns = []
    for number, line in lines.items():
        longest = max(re.findall(r"(?<![\w.])[0-9a-f]+(?![\w.])", line), key=len, default="")
        # A line without a long run of digits is a title. One with a shorter run is a pattern that was cut.
        if len(longest) in lengths or len(longest) > max(lengths[0] // 2, 8):
            patterns.append(_hex_on_line(number, longest, elements, bits))
        elif patterns or re.fullmatch(r"[-+.,;|\d\s]+", line):
            return []
    return patterns


def _rows_of_states(lines: _Lines, bits: int) -> list[list[int]]:
    rows: list[list[int]] = []
    for number, line in lines.items():
        fields = re.split("[;\t]", line.rstrip(";"))
        if len(fields) > 1 and all(field.count(",") <= 1 for field in fields):
            line = line.replace(",", ".")  # decimal commas
        cells = re.findall(r"[^\s,;|]+", line)
        values = [float(cell) if _NUMBER.fullmatch(cell) else None for cell in cells]
        if not cells or (not rows and 2 * values.count(None) >= len(cells)):
            continue  # a title, or a first row so spoilt that the count of states will tell
        for cell, value in zip(cells, values, strict=True):
            if value is None or not value.is_integer() or not 0 <= value < 2**bits:
                raise InputError(f"line {number} has {cell[:20]!r}, but the states are 0 to {2**bits - 1}")
        rows.append([int(value or 0) for value in values])
    return rows


def _from_rows(rows: list[list[int]], elements: int, columns: int) -> list[bytes]:
    if rows and all(len(row) == elements for row in rows):
        return list(map(bytes, rows))
    states = bytes(state for row in rows for state in row)
    if len(states) != elements:
        raise InputError(
            f"found {len(states)} states, but the board has {elements} elements. "
            "Give one whole number for each, with no row or column of labels, or hex that starts with 0x"
        )
    if 1 < len(rows) < len(states) and any(len(row) != columns for row in rows[:-1]):
        raise InputError(
            f"its rows are not {columns} states long, as the board's are. "
            "If the order is right, put all the states on one line"
        )
    return [states]

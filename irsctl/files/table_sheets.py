"""The states in a spreadsheet: a row for each, or a sweep for each, for the surface or for each element."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from irsctl.files import labels
from irsctl.files.columns import Columns, find_columns, frequencies_hz, is_header, reflections
from irsctl.files.sheets import Sheet, parse_number, read_sheet
from irsctl.files.sweeps import pick_trace, value_at
from irsctl.model.arrays import ComplexArray
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError

_FORMS = "state, dB, deg; or state, amplitude, rad; or state, real, imag; or for a sweep, Hz, dB, deg"


@dataclass(frozen=True)
class _Point:
    line: int
    hertz: float | None
    value: complex


def read_states(path: FilePath, parameter: str | None, frequency_ghz: float | None) -> ComplexArray:
    """Return S or N×S reflections. One sweep gives a single state."""
    sheet = read_sheet(path, is_header, _FORMS)
    sheet.refuse_totals()
    columns = find_columns(sheet)
    elements = [0] * len(sheet.rows) if columns.element is None else sheet.integers(columns.element)
    hertz = _hertz(sheet, columns, elements, frequency_ghz)
    swept = len(set(hertz)) > 1
    unexplained = [at for at in columns.unknown if not _is_label(sheet.cells(at))]

    traces = columns.traces
    side_by_side = len(traces) > 1 and not any(name.startswith("S") for name in traces)
    if not side_by_side:
        traces = {"": pick_trace(path, traces, parameter)}
    table: dict[int, dict[str, list[_Point]]] = defaultdict(lambda: defaultdict(list))
    for name, trace in traces.items():
        names = [name] * len(elements) if side_by_side else _row_labels(sheet, columns, elements, swept)
        points = map(_Point, sheet.lines, hertz, reflections(sheet, trace, unexplained))
        for element, label, point in zip(elements, names, points, strict=True):
            table[element][label].append(point)

    for states in table.values():
        _refuse_repeats(path, states, swept)
    order = _state_order(path, table, may_count=columns.state is not None or side_by_side)
    rows = []
    first = min(*table, 1)
    for element in range(first, first + len(table)):
        if element not in table:
            raise InputError(f"{path}: element {element} is missing")
        for label in order:
            if label not in table[element]:
                raise InputError(f"{path}: state {label[:40]} is missing for element {element}")
        rows.append([_value(path, table[element][label], frequency_ghz) for label in order])
    return np.array(rows[0] if columns.element is None else rows, dtype=np.complex128)


def _hertz(
    sheet: Sheet, columns: Columns, elements: list[int], frequency_ghz: float | None
) -> list[float | None]:
    """Return each row's frequency, or None for each if there is nothing to choose or to check."""
    if columns.frequency is None:
        return [None] * len(sheet.rows)
    cells = set(sheet.cells(columns.frequency)) - {""}
    # With one row for each state, frequencies that differ are a property of the states, such as a resonance.
    named = [] if columns.state is None else zip(elements, sheet.cells(columns.state), strict=True)
    if len(cells) > 1 and len(set(named)) < len(sheet.rows):
        return list(frequencies_hz(sheet, columns.frequency))
    if len(cells) == 1 and frequency_ghz is not None:
        try:
            return list(frequencies_hz(sheet, columns.frequency))
        except InputError:
            pass  # a remark on the table, which does not say its frequency for certain
    return [None] * len(sheet.rows)


def _value(path: FilePath, points: list[_Point], frequency_ghz: float | None) -> complex:
    hertz = [point.hertz for point in points if point.hertz is not None]
    return (
        value_at(path, hertz, [point.value for point in points], frequency_ghz) if hertz else points[0].value
    )


def _is_label(cells: list[str]) -> bool:
    """Whether a column with an unknown heading holds voltages or counts, and so not amplitudes."""
    if all((parse_number(cell) or (0, ""))[1] in ("v", "mv") for cell in cells):
        return True
    distinct = list(dict.fromkeys(map(labels.plain_label, cells)))
    return len(distinct) > 1 and labels.numbering(distinct) == list(range(len(distinct)))


def _row_labels(sheet: Sheet, columns: Columns, elements: list[int], swept: bool) -> list[str]:
    """Return a label for each row, which is the same for the rows of one state."""
    if columns.state is not None:
        for cell, line in zip(sheet.cells(columns.state), sheet.lines, strict=True):
            if not cell or cell.startswith("#"):
                raise InputError(f"{sheet.path}, line {line}: the state is {cell[:40]!r}, which is no label")
        return list(map(labels.plain_label, sheet.cells(columns.state)))
    if swept:
        return [" ".join(labels.plain_label(row[at]) for at in columns.labels) for row in sheet.rows]
    for column in columns.unknown:
        _refuse_other_numbering(sheet, column, elements)
    counts: dict[int, int] = defaultdict(int)
    positions = []
    for element in elements:
        positions.append(str(counts[element]))
        counts[element] += 1
    return positions


def _refuse_other_numbering(sheet: Sheet, column: int, elements: list[int]) -> None:
    """Without a state column the rows' order counts, unless this column may number states or elements."""
    cells = zip(sheet.cells(column), elements, strict=True)
    own = [labels.plain_label(cell) for cell, element in cells if element == elements[0]]
    distinct = list(dict.fromkeys(own))
    counted = labels.numbering(distinct)
    if len(distinct) > 1 and counted is not None and counted != list(range(len(own))):
        raise InputError(
            f"{sheet.path} has no column headed state, and the meaning of {sheet.header[column][:40]!r} is "
            "unknown. Head it state or element if it numbers those, or label if the rows are in order"
        )


def _refuse_repeats(path: FilePath, states: dict[str, list[_Point]], swept: bool) -> None:
    for label, points in states.items():
        if len(points) > 1 and not swept:
            raise InputError(
                f"{path}, line {points[1].line}: state {label[:40]} is given twice. Sweeps need a column "
                "headed frequency, and a table for each element needs one headed element"
            )


def _state_order(path: FilePath, table: dict[int, dict[str, list[_Point]]], may_count: bool) -> list[str]:
    """Return the labels in the order of their states."""
    names = list(dict.fromkeys(label for states in table.values() for label in states))
    labels.warn_if_reversed(path, names)
    if not may_count:
        return names
    if (missing := labels.missing_state(names)) is not None:
        raise InputError(
            f"{path}: state {missing} is missing. If the numbers are only labels, such as voltages, head "
            "their column label, and the order of the rows counts"
        )
    return [name for _, name in sorted(zip(labels.numbering(names) or range(len(names)), names, strict=True))]

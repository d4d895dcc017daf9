"""Finds where the titles and the header end, and the data begins."""

import re

from lundberg.dsl.diagnostics import Unplaced, listing, quote, suggest
from lundberg.dsl.tables.cells import is_currency, is_number
from lundberg.dsl.tables.rows import SAMPLE, TableRow, filled, folded

_MISSING = re.compile(
    r"n\.?/?a\.?|nan|null|nil|none|missing|pending|unknown|tb[acd]|-?inf|[-–—?.]+|#.*[!?]|#n/a", re.IGNORECASE
)
_MISTYPED = re.compile(r"[-+−(<>~$€£ ]*[0-9](?!.*[^\W\d]{4}).*")  # such as `1O0`, `<5` or `12 k`
_UNIT = re.compile(r"[(\[].*[)\]]|in .*|%")
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}\b.*")


def first_numbers(rows: list[TableRow]) -> int:
    """The first row with a number, or with what was meant for one."""
    for position, row in enumerate(rows[: SAMPLE + 1]):
        cells = [cell.strip() for cell in row.cells]
        if cells == [""] or any(map(is_number, cells)):
            return position
        if all(_MISSING.fullmatch(cell) or _MISTYPED.fullmatch(cell) for cell in cells if cell):
            return position
    return len(rows)


def first_data(rows: list[TableRow]) -> int:
    """The rows above it are titles and a header. Rows of data may have text where their numbers belong."""
    first = first_numbers(rows)
    if first == len(rows):
        return first
    numeric = [place for place, cell in enumerate(rows[first].cells) if is_number(cell)]
    below = rows[first:][:SAMPLE]
    while first and _is_data(rows[first - 1], rows[first - 2] if first > 1 else None, below, numeric):
        first -= 1
    return first


def _is_data(row: TableRow, above: TableRow | None, below: list[TableRow], numeric: list[int]) -> bool:
    """Whether a row without numbers shares a label or a date's form with the data, or has a whole header above it."""
    cells, width = [cell.strip() for cell in row.cells], filled(below[0].cells)
    if width < 2 or len(cells) < width:
        return False
    for place, cell in enumerate(cells[:width]):
        column = [each.cells[place].strip() for each in below if place < len(each.cells)]
        if place in numeric:
            if _MISSING.fullmatch(cell):
                return True
        elif cell and (cell in column or (_DATE.fullmatch(cell) and _DATE.fullmatch(column[0]))):
            return True
    if above is None or len({cell.strip() for cell in above.cells} - {""}) != width or filled(above.cells) != width:
        return False
    units = all(_UNIT.fullmatch(cells[place]) or is_currency(cells[place]) for place in numeric)
    return not units and above.line == row.line - 1 and len(numeric) < width


def after_named_header(rows: list[TableRow], names: list[str], file: str) -> int:
    """A title may read like a column's name, so the header is the last such row above the numbers."""
    wanted, found = {folded(name) for name in names}, None
    for position, row in enumerate(rows[:SAMPLE]):
        if wanted <= set(map(folded, row.cells)):
            found = position
        elif found is not None and any(map(is_number, row.cells)):
            break
    if found is not None:
        return found + 1
    above = rows[: max(1, first_numbers(rows))]
    header = max(reversed(above), key=lambda row: len(row.cells), default=TableRow(1, []))
    known = [cell.strip() for cell in header.cells if cell.strip()]
    missing = next((name for name in names if folded(name) not in map(folded, known)), names[0])
    hint = f"its columns are {listing(known)}"
    if all(map(is_number, known)):
        hint = "it has no header: give a column's number from 0, as in `column=0`"
    raise Unplaced(f"{file} has no column {quote(missing)}", suggest(missing, known, hint))

"""Picks the columns that are asked for from a file's rows."""

import itertools
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Unplaced, quote
from lundberg.dsl.files import read_bytes
from lundberg.dsl.tables.cells import is_number, to_numbers
from lundberg.dsl.tables.delimited import delimited_rows
from lundberg.dsl.tables.header import after_named_header, first_data
from lundberg.dsl.tables.rows import SAMPLE, Reading, TableRow, filled, folded
from lundberg.dsl.tables.totals import total_row

_ARCHIVE = b"PK\x03\x04"
_REMEMBERED = 4  # tables; a sweep lowers its model at each point, and an editor at each keystroke


def read_table(path: Path, given: Reading) -> NDArray[np.float64]:
    """A matrix of the columns with these names or numbers, or of all columns."""
    return _numbers_in(read_bytes(path, limits.CSV_BYTES), path, given).copy()


@lru_cache(_REMEMBERED)
def _numbers_in(data: bytes, path: Path, given: Reading) -> NDArray[np.float64]:
    file = quote(path.name)
    if data.startswith(_ARCHIVE):
        from lundberg.dsl.tables.workbook import workbook_rows

        rows, place = workbook_rows(data, path, given)
        return _Table(place, given).numbers(rows, None)
    if given.sheet is not None:
        raise Unplaced(f"{file} is no .xlsx workbook, so it has no sheets", "remove `sheet`")
    return _Table(file, given).numbers(*delimited_rows(data, path, given))


class _Table:
    def __init__(self, file: str, given: Reading) -> None:
        self.file, self.given = file, given

    def numbers(self, rows: list[TableRow], delimiter: str | None) -> NDArray[np.float64]:
        first = after_named_header(rows, self.given.names, self.file) if self.given.names and rows else first_data(rows)
        header, data = rows[first - 1] if first else None, rows[first:]
        if not data:
            raise Unplaced(f"{self.file} has no rows of numbers", "check that it is the right file")
        if header and not self.given.names and len(header.cells) == 1:
            header = header if len(data[0].cells) == 1 else None  # a title
        places = self._places(header, data)
        self._check_widths(header, data)
        cells = _pick(data, places)

        def place(index: int) -> str:
            row, column = data[index // len(places)], places[index % len(places)]
            name = header.cells[column].strip() if header and column < len(header.cells) else ""
            return f"row {row.line}, column {quote(name) if name else column + 1} of {self.file}"

        sample = itertools.islice((cell for row in data[:SAMPLE] for cell in row.cells), 10 * SAMPLE)
        with_commas = (is_number(cell, ",") and not is_number(cell, ".") and "," in cell for cell in sample)
        commas_likely = delimiter == ";" or (delimiter is not None and any(with_commas))
        numbers = to_numbers(cells, len(places), self.given.decimal, commas_likely, place)
        if total := total_row(data, numbers):
            message = f"row {total.line} of {self.file} looks like a total of other rows"
            raise Unplaced(
                message, "remove the row; if it is an observation, fill it in like the others, and move it among them"
            )
        return numbers

    def _places(self, header: TableRow | None, data: list[TableRow]) -> list[int]:
        width = max(filled(row.cells) for row in [header or data[0], *data[:SAMPLE]])
        if self.given.columns is None:
            width = max([1, width, *(filled(row.cells) for row in data if len(row.cells) > width)])
            return list(range(width))
        for column in self.given.columns:
            if isinstance(column, int) and column >= width:
                raise Unplaced(f"{self.file} has no column {column}", f"its columns run from 0 to {width - 1}")
        names = header.cells if header else []
        return [column if isinstance(column, int) else self._find(column, names) for column in self.given.columns]

    def _find(self, name: str, header: list[str]) -> int:
        places = [place for place, cell in enumerate(header) if cell.strip() == name.strip()]
        places = places or [place for place, cell in enumerate(header) if folded(cell) == folded(name)]
        if len(places) > 1:
            hint = f"rename one, or give the column's number from 0, as in `column={places[0]}`"
            raise Unplaced(f"{self.file} has {len(places)} columns named {quote(name)}", hint)
        return places[0]

    def _check_widths(self, header: TableRow | None, data: list[TableRow]) -> None:
        """A row that is too long has a delimiter inside a cell, which shifts every cell after it."""
        usual = min(len(row.cells) for row in data)  # more than the header if each row ends in a delimiter
        model = header or data[0]
        width = len(model.cells)
        for row in data:
            if len(row.cells) > width and (len(row.cells) > usual or filled(row.cells) > width):
                message = f"row {row.line} of {self.file} has {len(row.cells)} cells, but row {model.line} has {width}"
                raise Unplaced(message, "put a cell that holds a comma in quotes, or save the file with semicolons")


def _pick(data: list[TableRow], places: list[int]) -> list[str]:
    """The chosen cells, row by row. A short row has empty ones."""
    width = max(places) + 1
    if len(data) * len(places) > limits.ENTRIES:
        raise Unplaced(f"the table has more than the limit of {limits.ENTRIES:,} entries", "choose fewer columns")
    rows = (cells if len(cells) >= width else cells + [""] * (width - len(cells)) for _, cells in data)
    if places == list(range(width)):
        return list(itertools.chain.from_iterable(cells[:width] for cells in rows))
    return [cells[place] for cells in rows for place in places]

"""The rows of a CSV file, whose delimiter and code page are worked out."""

import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Unplaced, quote
from lundberg.dsl.files import decoded
from lundberg.dsl.tables.cells import is_number
from lundberg.dsl.tables.header import first_numbers
from lundberg.dsl.tables.rows import SAMPLE, Reading, TableRow, folded

_ONE_COLUMN = "\x1f"  # a delimiter that no text has
# Windows and DOS in the West, which has a letter for every byte, and then those that only a column's name can show.
_CODE_PAGES = (
    "cp1252", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp852", "cp866", "mac_roman",
    "cp932", "gb18030", "cp950", "cp949",
)  # fmt: skip
_HEAD_BYTES = 100_000  # in which the columns' names are sought


def delimited_rows(data: bytes, path: Path, given: Reading) -> tuple[list[TableRow], str]:
    """The rows that are not empty, and the delimiter."""
    text = _Delimited(decoded(data, path, _code_page(data, given.names)), quote(path.name), given)
    longest = csv.field_size_limit(limits.CSV_BYTES)
    try:
        delimiter = text.delimiter()
        return list(text.rows(delimiter)), delimiter
    finally:
        csv.field_size_limit(longest)


def _code_page(data: bytes, names: list[str]) -> str:
    """For a file that is no Unicode: the first that can read it, and in which the names asked for stand."""
    readable = []
    for page in _CODE_PAGES if not data.isascii() else ():
        with suppress(UnicodeDecodeError):
            head = folded(data.decode(page)[:_HEAD_BYTES])
            readable.append(page)
            if all(name.isascii() or folded(name) in head for name in names):
                return page
    return readable[0] if readable else _CODE_PAGES[0]


class _Delimited:
    def __init__(self, text: str, file: str, given: Reading) -> None:
        self.lines, self.file, self.given = text.split("\n"), file, given

    def rows(self, delimiter: str, wary: bool = True) -> Iterator[TableRow]:
        """A lone `""` is an empty cell, not an empty row."""
        # An open quotation mark swallows all that follows, including the blank line added here.
        reader = csv.reader((f"{line}\n" for line in [*self.lines, ""]), delimiter=delimiter, skipinitialspace=True)
        line = 1
        for cells in reader:
            if reader.line_num > len(self.lines) and cells:
                message = f"row {line} of {self.file} has a quotation mark that is never closed"
                raise Unplaced(message, "remove it, or close it")
            if wary and reader.line_num > line and _are_rows(self.lines[line - 1 : reader.line_num], delimiter):
                message = f"row {line} of {self.file} has a quotation mark that swallows the rows after it"
                raise Unplaced(message, "remove it; in place of a ditto mark, write the text out")
            if any(map(str.strip, cells)) or (cells and self.lines[line - 1].strip() == '""'):
                yield TableRow(line, cells)
            line = reader.line_num + 1

    def _sample(self, delimiter: str) -> list[TableRow]:
        rows: list[TableRow] = []
        with suppress(Unplaced):  # perhaps only under this delimiter
            rows.extend(itertools.islice(self.rows(delimiter, wary=False), SAMPLE))
        return rows

    def delimiter(self) -> str:
        if declared := re.fullmatch(r'"?sep=([,;\t|])"?', self.lines[0].strip(" ")):  # Excel's own hint
            self.lines[0] = ""
            return self.given.delimiter or declared[1]
        if self.given.delimiter:
            return self.given.delimiter
        by_commas = self._sample(",")
        for delimiter in "\t;|":
            split = [row.cells for row in self._sample(delimiter) if _is_split_data(row)]
            padding = any(cell.endswith(",") and is_number(cell[:-1]) for cells in split for cell in cells[:SAMPLE])
            if split and not padding and 2 * len(split) >= sum(map(_is_split_data, by_commas)):
                return delimiter
        return _ONE_COLUMN if self._commas_are_in_numbers(by_commas) else ","

    def _commas_are_in_numbers(self, rows: list[TableRow]) -> bool:
        """Whether the file is one column of numbers such as `1,5`, and not two columns."""
        first = first_numbers(rows)
        header, data = rows[first - 1] if first else None, rows[first:]
        if not any(len(row.cells) > 1 for row in data):
            return False
        if header and len(header.cells) > 1:  # several columns, unless the one name has a comma in it
            return [folded(name) for name in self.given.names] == [folded(self.lines[header.line - 1])]
        if self.given.names:
            return header is not None and [folded(name) for name in self.given.names] == [folded(header.cells[0])]
        lines = [self.lines[row.line - 1] for row in data]
        if not all(is_number(line) for line in lines):
            return False
        if self.given.decimal or len({len(row.cells) for row in data}) > 1:
            return all(is_number(line, self.given.decimal or ".,") for line in lines)
        if header or self.given.columns == (0,) or all(is_number(line, ".") for line in lines):
            raise Unplaced(
                f"{quote(lines[0])} in row {data[0].line} of {self.file} is ambiguous: it may be one number or several",
                'add `delimiter=","` to `csv` for several, or `decimal=","` or `decimal="."` for one',
            )
        return False


def _are_rows(lines: list[str], delimiter: str) -> bool:
    """Whether the lines of one quoted record each look like a row: as many cells, and a number in the same place."""
    first, *later = ([is_number(cell.strip('" ')) for cell in line.split(delimiter)] for line in lines)
    alike = (numbers for numbers in later if len(numbers) == len(first) > 1)
    return any(here and there for numbers in alike for here, there in zip(first, numbers, strict=True))


def _is_split_data(row: TableRow) -> bool:
    return len(row.cells) > 1 and any(map(is_number, row.cells))

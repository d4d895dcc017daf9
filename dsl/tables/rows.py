"""What both kinds of file come to, and what is asked of them."""

import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

SAMPLE = 100  # rows that are searched for the delimiter and the header


@dataclass(frozen=True)
class Reading:
    """The arguments of `csv`. None is all the columns, the first sheet, or a mark that the file must show."""

    columns: tuple[str | int, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    @property
    def names(self) -> list[str]:
        return [column for column in self.columns or () if isinstance(column, str)]


class TableRow(NamedTuple):
    line: int
    cells: list[str]


def filled(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((place for place in range(len(cells), 0, -1) if cells[place - 1].strip()), 0)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

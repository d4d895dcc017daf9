"""Finds a row that sums up other rows, and would pass for one more observation.

A word such as "total" is no proof, as "Total loss" is a kind of claim, and neither is a sum, as 1 + 2 = 3. So a row
counts if it is called a total and nothing else; or if it stands out, by such a word or by its place, and is the sum of
the rows next to it, as most of the rows that stand out in the same way are.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from lundberg.dsl.tables.rows import SAMPLE, TableRow

_WORDS = (
    r"(?:(?:grand|sub|sous)[ -]?)?tota(?:ls?|le|les|ux|al|lt)|sums?|(?:zwischen|gesamt|end)?summe|(?:ins)?gesamt"
    r"|(?:gesamt)?ergebnis|somme|somma|soma|suma|summa|razem|итого|всего|average|mean|mittelwert|moyenne"
)
_SIGNS = "合計|合计|小計|小计|総計|总计|합계|σ"
_SAYS_TOTAL = re.compile(rf"\b(?:{_WORDS})\b|{_SIGNS}", re.IGNORECASE)
_ONLY_TOTAL = re.compile(rf"(?:{_WORDS}|{_SIGNS})[: ]*", re.IGNORECASE)
_MOST_DECIMALS = 6
# With no word to show it, a sum of so many rows must have at least this many units of the last digit to be no chance.
_TELLING = {2: 1000, 3: 30}

Numbers = NDArray[np.float64]


def total_row(data: list[TableRow], numbers: Numbers) -> TableRow | None:
    """`numbers` has a row for each of the data's rows."""
    labels = {cell for row in data for cell in row.cells} if len(data[0].cells) > numbers.shape[1] else set()
    labels = set(filter(_SAYS_TOTAL.search, labels))
    named: dict[str, list[int]] = defaultdict(list)
    for place, row in enumerate(data if labels else ()):
        for label in labels.intersection(row.cells):
            named[label].append(place)
    with np.errstate(all="ignore"):
        found = [*_by_name(data, _Sums(numbers), named), *_by_place(data, _Sums(numbers))]
    return data[min(found)] if found else None


def _by_name(data: list[TableRow], sums: "_Sums", named: dict[str, list[int]]) -> Iterator[int]:
    marked = sorted({place for places in named.values() for place in places})
    for label, places in named.items():
        runs = sums.runs(places, marked)
        if _ONLY_TOTAL.fullmatch(label):
            yield from (place for place in places if next(filter(None, data[place].cells)) == label)
        summing = [place for place, run in runs.items() if run]
        if 2 * len(summing) > len(runs):
            yield from summing
        elif places in ([0], [len(data) - 1]) and sums.is_largest(places[0]):  # perhaps out of date
            yield places[0]


def _by_place(data: list[TableRow], sums: "_Sums") -> Iterator[int]:
    """Rows that lack the label of the others, end a block, or are the first or the last."""
    last = len(data) - 1
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in data[-SAMPLE:]]
    if last > 1 and filled[-1] < min(filled[:-1]) and sums.runs([last], [last])[last] == last:
        yield last
    unlabelled = [place for place, row in enumerate(data) if not row.cells[0].strip()]
    closing = [place for place in range(last) if data[place + 1].line > data[place].line + 1]
    for places in (unlabelled, [*closing, last], [0], [last]):
        runs = sums.runs(places, places) if 2 * len(places) <= len(data) else {}
        least = last if len(places) == 1 and places is not unlabelled else 2
        summing = [place for place, run in runs.items() if run >= least and sums.is_telling(place, run)]
        if 2 * len(summing) > len(runs):
            yield from summing


class _Sums:
    def __init__(self, numbers: Numbers) -> None:
        self._numbers = numbers
        self._unit = next(
            (10.0**-places for places in range(_MOST_DECIMALS) if np.array_equal(numbers.round(places), numbers)), 0.0
        )

    def runs(self, places: list[int], marked: list[int]) -> dict[int, int]:
        """For the first such marked rows, how many rows above or below it, up to the next mark, it is the sum of."""
        found = {}
        for place in places[:SAMPLE]:
            rank, row = bisect_left(marked, place), self._numbers[place]
            above = self._numbers[marked[rank - 1] + 1 if rank else 0 : place]
            below = self._numbers[place + 1 : marked[rank + 1] if rank + 1 < len(marked) else None]
            found[place] = max(self._run(row, above[::-1]), self._run(row, below))
        return found

    def is_largest(self, place: int) -> bool:
        others = np.delete(self._numbers, place, axis=0)
        return len(others) > 1 and bool(np.all(self._numbers[place] > others.max(axis=0)))

    def is_telling(self, place: int, run: int) -> bool:
        if run < min(_TELLING) or np.all(self._numbers[place] == 0.5):  # as the largest of chances that add up to 1
            return False
        return bool(np.abs(self._numbers[place]).max() >= _TELLING[min(run, max(_TELLING))] * self._unit)

    def _run(self, row: Numbers, neighbours: Numbers) -> int:
        """Every column but one must add up, as one may hold years. Cents are often rounded after they are added."""
        counts = np.arange(1, len(neighbours) + 1)[:, None]
        slack = 1e-9 * np.abs(row) + (self._unit * np.sqrt(counts - 1) if self._unit < 0.1 else 0.0)
        adds_up = (np.abs(neighbours.cumsum(axis=0) - row) <= slack) & (row != 0)
        return int(counts[adds_up.sum(axis=1) >= max(len(row) - 1, 1)].max(initial=0))

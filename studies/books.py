"""CPU time to 0.1 % on three insurance books, beside the package `aggregate`, which needs Python 3.12.

`aggregate` states no error, so it is given the cheapest lattice that a search with the truth in hand finds. Lundberg
is asked for 0.1 % and chooses its own. Both start from a model's text, in a process that has run them before.
"""

import cmath
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

import lundberg
from studies.measuring import print_table

Floats = NDArray[np.float64]
T = TypeVar("T")

_TARGET, _TURNS = 1e-3, 5
_POWERS = range(10, 23)  # of 2, for the number of buckets
_WINDOWS = (2, 8)  # times the level, beside the window that `aggregate` picks itself
_TRUTH_PERIOD = 8  # in levels


@dataclass(frozen=True)
class Book:
    name: str
    model: str  # its rules, for the walk S
    program: str  # the same for `aggregate`
    tail: Callable[[Floats], Floats]  # of a claim
    log_generating: Callable[[complex], complex]  # of the count, at 1 + z
    levels: tuple[float, float]  # one that both reach, and one far out
    band: float  # of frequencies, beyond which the total's transform has died out
    limit: float = math.inf
    least: float = 0.0  # the total is never below this, to a double's precision


def _lognormal(x: Floats) -> Floats:
    return np.asarray(special.ndtr(-np.log(x)))


BOOKS = (
    Book(
        "20,000 lognormal claims",
        "time continuous\nwalk S = 0\nrate 20000: S += LogNormal(mu=0, sigma=1)",
        "agg Book 20000 claims sev lognorm 1 poisson",
        _lognormal,
        lambda z: 20000 * z,
        (35000, 60000),
        band=0.03,
        least=29000,
    ),
    Book(
        "Negative binomial count, lognormal claims",
        "time discrete\nwalk S = 0\n"
        "step: S += Compound(count=NegativeBinomial(n=10, p=10 / 1010), size=LogNormal(mu=0, sigma=1))",
        f"agg Book 1000 claims sev lognorm 1 mixed gamma {10**-0.5}",
        _lognormal,
        lambda z: -10 * cmath.log(1 - 100 * z),
        (5000, 12500),
        band=0.06,
    ),
    Book(
        "Lomax claims under a limit",
        "time continuous\nwalk S = 0\nrate 100: S += min(Lomax(shape=2, scale=1), 1000)",
        "agg Book 100 claims 1000 xs 0 sev lomax 2 poisson",
        lambda x: 1 / (1 + x) ** 2,
        lambda z: 100 * z,
        (1500, 8000),
        band=1,
        limit=1000,
    ),
)


def truth(book: Book, level: float) -> float:
    """By Bromwich's integral, with no lattice. E exp(sX) − 1 is s times the integral of exp(sx) P(X > x)."""
    cap = min(level - book.least, book.limit)  # a larger claim passes the level anyway
    edges = np.union1d(np.arange(0, cap, 2 / book.band), np.geomspace(1e-4, cap, 60))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    sizes = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    weights = np.outer(np.diff(edges), weights / 2).ravel() * book.tail(sizes)

    def exponent(s: complex) -> complex:
        return book.log_generating(s * (weights @ np.exp(s * sizes))) - s * level

    tilts = np.geomspace(1, 200, 200) / cap + 0j
    tilt = min((s for s in tilts if not exponent(s).imag), key=lambda s: exponent(s).real)
    spacing = 2 * math.pi / (_TRUTH_PERIOD * level)
    terms = [(np.exp(exponent(s)) / s).real for s in tilt + 1j * np.arange(0, book.band, spacing)]
    return float(sum(terms) - terms[0] / 2) * spacing / math.pi


def ours(book: Book, level: float) -> lundberg.Result:
    return lundberg.loads(f"{book.model}\nquery tail = P(S > {level} at 1)").run(rel_error=_TARGET, jobs=1)


def theirs(book: Book, level: float, power: int, window: float) -> float:
    """A bucket's mass is taken to be spread over it, which `sf` alone would not do."""
    size = 2.0 ** math.ceil(math.log2(window * level / 2**power)) if window else 0
    total = import_module("aggregate").build(book.program, log2=power, bs=size)
    nodes = (math.floor(level / total.bs) + np.arange(-1, 2)) * total.bs
    return float(np.interp(level, nodes + total.bs / 2, total.sf(nodes)))


def cheapest(book: Book, level: float, value: float) -> tuple[int, float]:
    """The fewest buckets that meet the target, and not by luck: twice as many meet it too."""
    for power in _POWERS:
        for window in (*_WINDOWS, 0):
            if all(abs(theirs(book, level, own, window) / value - 1) <= _TARGET for own in (power, power + 1)):
                return power, window
    raise LookupError(f"aggregate does not reach the target on {book.name}")


def timed(task: Callable[[], T]) -> tuple[T, float]:
    """The median of the CPU times."""
    found, seconds = task(), []
    for _ in range(_TURNS):
        started = time.process_time()
        task()
        seconds.append(time.process_time() - started)
    return found, float(np.median(seconds))


def rows(book: Book) -> list[list[object]]:
    values = [truth(book, level) for level in book.levels]
    power, window = cheapest(book, book.levels[0], values[0])
    found: list[list[object]] = []
    for level, value in zip(book.levels, values, strict=True):
        result, seconds = timed(partial(ours, book, level))
        other, their_seconds = timed(partial(theirs, book, level, power, window))
        errors = [f"{result.value / value - 1:+.1e}", f"{result.rel_error:.1e}"]
        found.append([book.name, level, f"{value:.5e}", *errors, seconds, power, f"{other:.5e}", their_seconds])
    return found


def main() -> None:
    if not find_spec("aggregate"):
        print("\nThe books are left out: `aggregate` 2.1 needs Python 3.12, as PYTHON and VENV can choose.")
        return
    warnings.filterwarnings("ignore", module="aggregate")  # of the coarse lattices that the search tries
    header = ["Book", "Level", "Truth", "Our error", "Stated", "Our seconds", "Their log2", "Their value", "Seconds"]
    print_table("Three books", header, (row for book in BOOKS for row in rows(book)))


if __name__ == "__main__":
    main()

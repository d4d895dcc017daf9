"""One query's derivation: its numbers, and the sections that every output format shows."""

from dataclasses import dataclass

from lundberg.compiler.assumptions.rating import Verdict
from lundberg.compiler.assumptions.ways import Vector, Way


@dataclass(frozen=True)
class Sentence:
    text: str


@dataclass(frozen=True)
class Equation:
    text: str  # several lines for a matrix
    latex: str


@dataclass(frozen=True)
class Grid:
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Listing:
    text: str


Block = Sentence | Equation | Grid | Listing


@dataclass(frozen=True)
class Section:
    title: str
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class AsymptoteBesideRun:
    """A heavy tail's asymptotic formula beside a short run."""

    log10_asymptote: float
    log10_estimate: float
    rel_error: float
    ratio: float  # the formula over the estimate


@dataclass(frozen=True)
class Derivation:
    """`pieces` has the dominating one first, and is empty where no tilt leads to the target."""

    query: str
    question: str
    walks: tuple[str, ...]
    method: str | None  # None if the query is refused, or if choosing takes too long
    sections: tuple[Section, ...]
    refused: bool = False
    pieces: tuple[Way, ...] = ()
    eigenvector: Vector | None = None
    tilted_model: str | None = None
    rating: Verdict | None = None
    comparison: AsymptoteBesideRun | None = None

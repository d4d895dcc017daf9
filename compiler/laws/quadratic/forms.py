"""Reads a step's formulas as quadratic forms in standard normals, and turns those into an increment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lundberg.compiler.laws.atom import Increment
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.quadratic.atom import Quadratic, cleaned
from lundberg.compiler.laws.quadratic.integral import ROUNDING
from lundberg.compiler.laws.rewriting import standardise
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Op, uses
from lundberg.runtime.laws.arguments import argument_leaves, argument_shape, checked_arguments
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Drawing, Named, Site

_MOST_APART = 8  # squares that become an atom each, so that each has a table of its tail; more are slow that way
_OFF_DIAGONAL = 100 * ROUNDING  # what a rotation may leave there, if the forms share their eigenvectors


class _NotQuadratic(Exception):
    pass


@dataclass(frozen=True)
class _Form:
    """constant + slope · z + z · square z."""

    constant: float
    slope: Floats
    square: Floats | None = None

    def __add__(self, other: _Form) -> _Form:
        squares = [square for square in (self.square, other.square) if square is not None]
        return _Form(
            self.constant + other.constant, self.slope + other.slope, reduce(np.add, squares) if squares else None
        )

    def __mul__(self, other: _Form) -> _Form:
        low, high = sorted((self, other), key=lambda form: form.degree)
        if not low.degree:
            return high.scaled(low.constant)
        if high.degree > 1:
            raise _NotQuadratic
        slope = low.constant * high.slope + high.constant * low.slope
        return _Form(low.constant * high.constant, slope, np.outer(low.slope, high.slope))

    @property
    def degree(self) -> int:
        return 2 if self.square is not None else int(self.slope.any())

    def scaled(self, factor: float) -> _Form:
        return _Form(factor * self.constant, factor * self.slope, None if self.square is None else factor * self.square)


def is_normal(drawing: Drawing) -> bool:
    return isinstance(drawing.law, Named) and drawing.law.family in ("Normal", "MvNormal")


def quadratic_increment(drawings: Mapping[int, Drawing], formulas: Sequence[Expr]) -> Increment | None:
    """One walk for each formula. None unless all draws are normal, and the formulas have the degree two in them."""
    if not all(map(is_normal, drawings.values())) or all(isinstance(formula, Draw) for formula in formulas):
        return None
    try:
        with np.errstate(all="ignore"):
            reader = _FormReader(list(drawings.values()))
            forms = [reader.form(formula) for formula in formulas]
    except _NotQuadratic:
        return None
    squares = np.array([np.zeros((reader.size,) * 2) if form.square is None else form.square for form in forms])
    slopes, constants = np.array([form.slope for form in forms]), np.array([form.constant for form in forms])
    if not all(np.isfinite(part).all() for part in (squares, slopes, constants)):
        return None
    site = next(iter(drawings.values())).site
    return Increment.constant(constants) + _increment((squares + squares.mT) / 2, slopes, site)


class _FormReader:
    def __init__(self, drawings: Sequence[Drawing]) -> None:
        laws = [drawing.law for drawing in drawings if isinstance(drawing.law, Named)]
        widths = [(*argument_shape(law.arguments[0]), 1)[0] for law in laws]
        self.size, self.draws = sum(widths), dict[Draw, _Form]()
        self._read: dict[int, tuple[Expr, _Form]] = {}  # by identity, as formulas share their parts
        noises = np.split(np.eye(self.size), np.cumsum(widths)[:-1])
        for drawing, law, noise in zip(drawings, laws, noises, strict=True):
            if argument_leaves(law.arguments[1]):
                raise _NotQuadratic
            standard, means, _ = standardise(law)
            centred = (standard.arguments[0], law.arguments[1])
            spread = checked_arguments(FAMILIES[law.family], centred, Frame(), drawing.site)[1][..., 0]
            rows = covariance_root(spread) @ noise if spread.ndim else spread * noise
            for component, (mean, row) in enumerate(zip(means, rows, strict=True)):
                self.draws[Draw(drawing.key, component)] = self.form(mean) + _Form(0.0, row)

    def form(self, expr: Expr) -> _Form:
        if id(expr) in self._read:
            return self._read[id(expr)][1]
        form = self._form(expr)
        if form.square is None:  # a matrix for each of many products would fill the memory
            self._read[id(expr)] = expr, form
        return form

    def _form(self, expr: Expr) -> _Form:
        match expr:
            case Draw():
                return self.draws[expr]
            case Const(value):
                return _Form(float(value), np.zeros(self.size))
            case Op("add", operands):
                return reduce(_Form.__add__, map(self.form, operands))
            case Op("mul", operands):
                return reduce(_Form.__mul__, map(self.form, operands))
            case Op("sub", (left, right)):
                return self.form(left) + self.form(right).scaled(-1.0)
            case Op("neg", (operand,)):
                return self.form(operand).scaled(-1.0)
            case Op("div", (top, bottom)) if not uses(bottom, Draw):
                return self.form(top).scaled(float(1 / evaluate(bottom, Frame())))
            case Op("pow", (Op("abs", (base,)) | base, Const(2))):
                return self.form(base) * self.form(base)
        if uses(expr, Draw):
            raise _NotQuadratic
        return _Form(float(evaluate(expr, Frame())), np.zeros(self.size))


def _increment(squares: Floats, slopes: Floats, site: Site) -> Increment:
    """Normals that are never squared join the Gaussian part. Forms with common eigenvectors come apart along them."""
    sizes = np.abs(squares).max(axis=(1, 2), keepdims=True)
    units = squares / np.where(sizes > 0, sizes, 1.0)
    # Weights without a rational ratio, so that eigenvalues tie only where they do in every form.
    axes = np.linalg.eigh(np.tensordot(np.exp(-np.arange(len(units)) / len(units)), units, 1))[1]
    diagonal = np.eye(len(axes), dtype=np.bool_)
    if units[:, ~diagonal].any():
        if np.abs((axes.T @ units @ axes)[:, ~diagonal]).max() > _OFF_DIAGONAL:
            return _as_atom(squares, slopes, site)
        squares = cleaned(axes.T @ squares @ axes * diagonal, sizes)
        slopes = cleaned(slopes @ axes, np.abs(slopes).max(axis=1, keepdims=True))
    squared = squares.any(axis=(0, 1))
    total = Increment(np.zeros(len(slopes)), slopes[:, ~squared] @ slopes[:, ~squared].T)
    places = np.flatnonzero(squared)
    for own in places[:, None] if len(places) <= _MOST_APART else [places]:
        total += _as_atom(squares[:, own][:, :, own], slopes[:, own], site)
    return total


def _as_atom(squares: Floats, slopes: Floats, site: Site) -> Increment:
    """The scale goes into the loading, so that steps which differ in nothing else share their atom."""
    sizes = np.abs(np.hstack([squares.reshape(len(slopes), -1), slopes])).max(axis=1)
    kept = sizes > 0
    atom = Quadratic(squares[kept] / sizes[kept, None, None], slopes[kept] / sizes[kept, None], site)
    return Increment.of(atom, np.diag(sizes)[:, kept])

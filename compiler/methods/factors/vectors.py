"""Writes normal and Student vectors in independent numbers: common factors, and a draw of its own for each entry."""

from collections.abc import Iterator, Mapping, Sequence, Set

import numpy as np

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.laws.rewriting import fill
from lundberg.compiler.lowering.margins import entries
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, ZERO, Draw, Expr, Leaf
from lundberg.runtime.laws.arguments import argument_leaves, argument_values
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Argument, Drawing, Named

_STANDARD = Named("Normal", (ZERO, ONE))
_ROUNDING = 1e-10  # a smaller eigenvalue of a correlation matrix, beside its size, is 0
_FEWEST_SPLIT = 6  # entries; among fewer, thirds are too small to show a factor


def is_elliptical(drawing: Drawing) -> bool:
    return isinstance(drawing.law, Named) and drawing.law.family in ("MvNormal", "MvStudentT")


def in_numbers(
    drawings: Sequence[Drawing], formulas: Sequence[Expr], common: Set[int], keys: Iterator[int]
) -> tuple[dict[int, Drawing], list[Expr]]:
    """The vectors whose keys are in `common` will be factors whole, so their entries need no draws of their own."""
    made: dict[int, Drawing] = {}
    known: dict[Leaf, Expr] = {}
    for drawing in drawings:
        drawing = fill(drawing, known) if known else drawing
        if is_elliptical(drawing):
            known |= _entries(drawing, drawing.key in common, made, keys)
        else:
            made[drawing.key] = drawing
    return made, [substitute(formula, known) if known else formula for formula in formulas]


def _entries(drawing: Drawing, common: bool, made: dict[int, Drawing], keys: Iterator[int]) -> Mapping[Leaf, Expr]:
    def draw(law: Named) -> Expr:
        key = next(keys)
        made[key] = Drawing(key, law, drawing.site)
        return Draw(key)

    assert isinstance(drawing.law, Named)
    *degrees, centre, matrix = drawing.law.arguments
    scale: Expr = ONE
    if degrees:
        half = apply("div", entries(tuple(degrees))[0], number(2))
        scale = apply("div", ONE, apply("sqrt", draw(Named("Gamma", (half, half)))))
    loadings, own = _loadings(matrix, common)
    factors = [draw(_STANDARD) for _ in loadings.T]
    values: dict[Leaf, Expr] = {}
    for place, (mean, row, sd) in enumerate(zip(entries(centre), loadings.tolist(), own, strict=True)):
        terms = [apply("mul", number(loading), factor) for loading, factor in zip(row, factors, strict=True)]
        terms += [apply("mul", sd, draw(_STANDARD))] if sd != ZERO else []
        values[Draw(drawing.key, place)] = apply("add", mean, apply("mul", scale, apply("add", ZERO, *terms)))
    return values


def _loadings(matrix: Argument, common: bool) -> tuple[Floats, list[Expr]]:
    """L and d with the matrix L Lᵀ + diag(d²), where L has as few columns as could be found."""
    if argument_leaves(matrix):
        rows = [entries(row) for row in matrix] if isinstance(matrix, tuple) else []
        if any(entry != ZERO for i, row in enumerate(rows) for entry in row[:i]):
            raise NotApplicable("the correlations of a vector are random")
        return np.empty((len(rows), 0)), [apply("sqrt", row[i]) for i, row in enumerate(rows)]
    covariance = argument_values(matrix, Frame())[..., 0]
    sizes = np.sqrt(covariance.diagonal())
    if common or not sizes.all():
        root = covariance_root(covariance)
        root = root[:, root.any(axis=0)]
        if root.shape == covariance.shape:  # turned so that each entry has an axis near its own, for the search
            left, _, right = np.linalg.svd(root / sizes[:, None])
            root = root @ right.T @ left.T
        return root, [ZERO] * len(root)
    correlation = covariance / np.outer(sizes, sizes)
    found = _root(correlation, _unique_variances(correlation)) if len(sizes) >= _FEWEST_SPLIT else None
    found = found or _root(correlation, np.full(len(sizes), max(np.linalg.eigvalsh(correlation)[0], 0.0)))
    if found is None:
        raise NotApplicable("a covariance matrix is not positive semidefinite to the last digits")
    return sizes[:, None] * found[0], [number(sd) for sd in (sizes * found[1]).tolist()]


def _unique_variances(correlation: Floats) -> Floats:
    """Off its diagonal the matrix has the factors' rank, so any two thirds of it give the diagonal of the last."""
    thirds = np.array_split(np.random.default_rng(0).permutation(len(correlation)), 3)
    shared = np.empty(len(correlation))
    for turn in range(3):
        own, left, right = thirds[turn:] + thirds[:turn]
        inverse = np.linalg.pinv(correlation[np.ix_(right, left)], rcond=_ROUNDING)
        shared[own] = (correlation[np.ix_(own, left)] @ inverse * correlation[np.ix_(own, right)]).sum(axis=1)
    return 1 - shared


def _root(correlation: Floats, unique: Floats) -> tuple[Floats, Floats] | None:
    """None unless the unique variances leave a covariance."""
    values, vectors = np.linalg.eigh(correlation - np.diag(unique))
    if min(values[0], unique.min()) < -_ROUNDING:
        return None
    kept = values > _ROUNDING
    # Rounded, so that equal loans come out equal.
    return (vectors[:, kept] * np.sqrt(values[kept])).round(12), np.sqrt(
        np.where(unique > _ROUNDING, unique, 0).round(12)
    )

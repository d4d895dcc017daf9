"""What the two kinds of transfer share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from lundberg.compiler.driven.rules import NormalForm
from lundberg.compiler.driven.twist import Columns, Leaning
from lundberg.compiler.driven.workings import Integral, Workings
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.arrays import Bools, Floats


class Transfer(ABC):
    """Maps the coefficients of log r to those of log K r, or in continuous time to those of (K r) / r.

    Arrays have a row for each tilt.
    """

    form: NormalForm
    one: Floats  # the coefficients of the function 1, of which the first is not 0
    cell: Expr  # picks the column of a steady tilt's tables
    refresh: float = 0.0  # the rate at which paths read the cell anew, if it changes between events
    monomials: tuple[Expr, ...]
    entries: int = 0  # numbers held for each tilt, beside its Jacobian
    rounding: float = 0.0  # of an image, whatever its size
    patience: int = 4  # steps of Newton's method, after which a point that is not admitted will not become so
    longest_step: float = np.inf  # of Newton's method in a coefficient

    @abstractmethod
    def linearised(self, coefficients: Floats, thetas: Floats) -> tuple[Floats, Floats, Floats]:
        """The image, NaN outside its domain, and its derivatives in the coefficients and in θ.

        The last may have further columns, for amounts whose tilted means `admits` wants to see.
        """

    @abstractmethod
    def admits(self, jacobians: Floats, means: Floats) -> Bools:
        """Whether a fixed point is the eigenfunction of the largest eigenvalue."""

    @abstractmethod
    def scaled(self, coefficients: Floats, thetas: Floats, values: Floats, means: Floats) -> Floats:
        """So that E exp(θ · S(t)) is about r(X(0)) exp(t Λ); NaN if 1 / r has no mean under the tilt."""

    @abstractmethod
    def by_cell(self, coefficients: Floats, thetas: Floats) -> Floats:
        """log r as (tilts, cells, monomials)."""

    @abstractmethod
    def steady_leanings(self, coefficients: Floats, thetas: Floats, columns: Columns) -> list[list[Leaning]]:
        """By stage and rule."""


def leaning_of(
    workings: Workings, integral: Integral, unknowns: Sequence[Floats], frame: Frame, columns: Columns, factor: Any
) -> Leaning:
    """`factor` is the formula of its log factor. The unknowns and the frame broadcast to (members, columns)."""
    formulas = [factor, *(slope for slopes in integral.slopes.values() for slope in slopes)]
    names, shape = workings.constants_in(formulas), np.broadcast_shapes(*(unknown.shape for unknown in unknowns))
    in_noises = {key: slopes for key, slopes in integral.slopes.items() if key in workings.form.noises}
    wanted = [factor, *names, *(slope for slopes in in_noises.values() for slope in slopes)]
    values = workings.compiled(wanted)(frame)(unknowns)
    tables = {
        formula: np.nan_to_num(np.broadcast_to(value, shape).astype(np.float64), posinf=0.0)
        for formula, value in zip(wanted, values, strict=True)
    }
    entries = {name: columns.entry(tables[name]) for name in names}
    return Leaning(
        log_factor=tables[factor],
        slopes={
            key: [workings.expr(slope, entries) for slope in slopes]
            for key, slopes in integral.slopes.items()
            if key not in in_noises
        },
        noise_slopes={key: [tables[slope] for slope in slopes] for key, slopes in in_noises.items()},
    )

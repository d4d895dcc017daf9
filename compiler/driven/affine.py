"""The transfer of an affine model, in which K takes exp(a polynomial) to exp(a polynomial).

Sympy puts unknown coefficients on the variables, takes the mean over one move, and reads off the new coefficients.
Where squares or products appear it adds them and tries again. The result is the model's Riccati equation. It exists for
autoregressions and their quadratic forms, births and deaths, branching, square-root processes and Hawkes processes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from lundberg.compiler.algebra import apply
from lundberg.compiler.driven.rules import NormalForm, weight_of
from lundberg.compiler.driven.transfer import Transfer, leaning_of
from lundberg.compiler.driven.twist import Columns, Leaning
from lundberg.compiler.driven.workings import NUDGE, Formula, Integral, NoClosedForm, Workings
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, ZERO, Expr, Leaf, State, Walk
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Rule
from lundberg.runtime.spec import check_deadline

Monomial = tuple[State | Walk, ...]

_MOST_MONOMIALS = 64  # the Jacobian has their square, and sympy's work grows faster
_UNIT_MARGIN = 1e-7  # a double root at 1 is computed only to about the square root of rounding
_SETTLING_STEPS, _SETTLING_STEP = 200, 0.25  # the second in the fastest relaxation time; most memories fade in these
_NOT_AFFINE = "no exp(polynomial of degree 2) in the variables keeps its form in a move"


class Affine(Transfer):
    """`basis` is 1, then the monomials in what drives the walks, then the walks that nothing reads.

    The coefficients of those walks are the tilt θ, and never change.
    """

    def __init__(self, form: NormalForm, drivers: Sequence[State | Walk], deadline: float) -> None:
        self.form, self.drivers, self.deadline = form, drivers, deadline
        self.free = [i for i in range(len(form.process.walks)) if Walk(i) not in drivers]
        own: list[Monomial] = [(), *((driver,) for driver in drivers)]
        while True:
            if len(own) > _MOST_MONOMIALS:
                raise NoClosedForm(f"its eigenfunction would have more than {_MOST_MONOMIALS} coefficients")
            self.basis = [*own, *((Walk(i),) for i in self.free)]
            self.workings = Workings(form, len(self.basis))
            self.moves: list[list[tuple[Integral, Formula]]] = []  # each with the log of its weight's factor
            image = self._image()
            if not (missing := [monomial for monomial in image if monomial not in self.basis]):
                break
            own += missing
        self.image = [image.get(monomial, sympy.S.Zero) for monomial in self.basis]
        self._compiled = self.workings.compiled(self.image)
        self.one, self.cell = np.eye(len(own))[0], ZERO
        self.monomials = tuple(apply("mul", ONE, *monomial) for monomial in own)

    def mapped(self, coefficients: Any, time: Floats | float = 0.0) -> Any:
        """The image of the whole basis, which is the first axis. The move begins at `time`."""
        found = np.empty_like(coefficients)
        for place, values in enumerate(self._compiled(Frame(time=time))(coefficients)):
            found[place] = values
        return found

    def whole(self, coefficients: Floats, thetas: Floats) -> Floats:
        return np.hstack([coefficients, thetas[:, self.free]]).T

    def linearised(self, coefficients: Floats, thetas: Floats) -> tuple[Floats, Floats, Floats]:
        point, size = self.whole(coefficients, thetas), len(self.one)
        slopes = self.mapped(point[:, :, None] + 1j * NUDGE * np.eye(len(point))[:, None]).imag[:size] / NUDGE
        by_theta = np.zeros((len(thetas), size, thetas.shape[1]))
        by_theta[:, :, self.free] = slopes[:, :, size:].swapaxes(0, 1)
        return self.mapped(point)[:size].T, slopes[:, :, :size].swapaxes(0, 1), by_theta

    def admits(self, jacobians: Floats, means: Floats) -> Bools:
        """A Riccati equation has several roots. The tilted chain is stable under only one."""
        roots = np.linalg.eigvals(jacobians[:, 1:, 1:])
        if self.form.process.continuous:
            return np.asarray((roots.real < -_UNIT_MARGIN * np.abs(roots)).all(axis=1))
        return np.asarray((np.abs(roots) < 1 - _UNIT_MARGIN).all(axis=1))

    def scaled(self, coefficients: Floats, thetas: Floats, values: Floats, means: Floats) -> Floats:
        """Carries r = 1 back until it has the eigenfunction's shape, and reads off its size."""
        point, step, size = self.whole(0 * coefficients, thetas), 1.0, len(self.one)
        if self.form.process.continuous:
            step = _SETTLING_STEP / (self.fastest(np.hstack([point, self.whole(coefficients, thetas)])) or 1.0)
        for _ in range(_SETTLING_STEPS):
            point = self.earlier(point, 0.0, step)
        sizes = point[0] - _SETTLING_STEPS * step * values
        return np.column_stack([np.where(np.isfinite(point[:size]).all(axis=0), sizes, np.nan), coefficients[:, 1:]])

    def earlier(self, coefficients: Any, time: float, step: float) -> Any:
        """One step before `time`. In continuous time that is the midpoint rule, whose error costs only variance."""
        if not self.form.process.continuous:
            return self.mapped(coefficients, time - 1)
        with np.errstate(all="ignore"):
            middle = coefficients + step / 2 * self.mapped(coefficients, time)
            return coefficients + step * self.mapped(middle, time - step / 2)

    def fastest(self, points: Floats) -> float:
        """The largest rate at which coefficients relax in continuous time, near these (basis, points)."""
        slopes = self.mapped(points[:, :, None] + 1j * NUDGE * np.eye(len(points))[:, None]).imag / NUDGE
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0.0, neginf=0.0).swapaxes(0, 1))).max())

    def by_cell(self, coefficients: Floats, thetas: Floats) -> Floats:
        return coefficients[:, None]

    def steady_leanings(self, coefficients: Floats, thetas: Floats, columns: Columns) -> list[list[Leaning]]:
        return self.leanings(self.whole(coefficients, thetas)[:, :, None], 0.0, columns)

    def leanings(self, after: Floats, times: Floats | float, columns: Columns) -> list[list[Leaning]]:
        """For moves that begin at these times and end with the coefficients `after` (basis, members, columns)."""
        return [
            [leaning_of(self.workings, mean, list(after), Frame(time=times), columns, factor) for mean, factor in stage]
            for stage in self.moves
        ]

    def _image(self) -> dict[Monomial, Formula]:
        process, polynomial = self.form.process, dict(zip(self.basis, self.workings.unknowns, strict=True))
        if process.continuous:
            return self._generator(polynomial)
        for stage in reversed(process.stages):
            polynomial = self._before(stage, polynomial)
        return polynomial

    def _before(self, stage: Sequence[Rule], after: dict[Monomial, Formula]) -> dict[Monomial, Formula]:
        """log Σ weight · exp(mean) is a polynomial if the weights are constants, and the means differ by such."""
        integrals = [self._integral(rule, self._value(after, rule)) for rule in stage]
        means = [self._polynomial(integral.value) for integral in integrals]
        factors = [mean.pop((), sympy.S.Zero) for mean in means]
        if any(mean != means[0] for mean in means):
            raise NoClosedForm(_NOT_AFFINE)
        self.moves.insert(0, list(zip(integrals, factors, strict=True)))
        if len(stage) == 1:
            return {(): factors[0], **means[0]}
        total = sum(self.workings.of(weight_of(r)) * sympy.exp(f) for r, f in zip(stage, factors, strict=True))
        return {(): self._constant(sympy.log(total)), **means[0]}

    def _generator(self, polynomial: dict[Monomial, Formula]) -> dict[Monomial, Formula]:
        process, of, now = self.form.process, self.workings.of, self._value(polynomial, None)
        (rules,) = process.stages
        integrals = [self._integral(rule, self._value(polynomial, rule) - now) for rule in rules]
        factors = [self._constant(integral.value) for integral in integrals]
        self.moves = [list(zip(integrals, factors, strict=True))]
        boosts = (self.workings.named(sympy.exp(factor) - 1) for factor in factors)
        total = sympy.Add(*(of(weight_of(rule)) * boost for rule, boost in zip(rules, boosts, strict=True)))
        slopes = [now.diff(of(Walk(index))) for index in range(len(process.walks))]
        total += sympy.Add(*(slope * of(drift) for slope, drift in zip(slopes, process.drift, strict=True)))
        for slope, row in zip(slopes, process.noise or (), strict=False):
            total += sympy.Add(*(slope * of(entry) * other / 2 for entry, other in zip(row, slopes, strict=True)))
        return self._polynomial(total)

    def _integral(self, rule: Rule, exponent: Formula) -> Integral:
        check_deadline(self.deadline)
        return self.workings.integral(rule, exponent)

    def _value(self, polynomial: dict[Monomial, Formula], rule: Rule | None) -> Formula:
        """After the rule, if there is one."""
        moved: dict[Leaf, Expr] = {}
        if rule:
            moved = {State(change.index, whole): change.value for change in rule.states for whole in (True, False)}
            moved |= {Walk(change.index): apply("add", Walk(change.index), change.value) for change in rule.increments}
        return sympy.Add(
            *(c * math.prod(self.workings.of(moved.get(x, x)) for x in monomial) for monomial, c in polynomial.items())
        )

    def _polynomial(self, formula: Formula) -> dict[Monomial, Formula]:
        found = {}
        for part, coefficient in self.workings.terms(formula).items():
            variables: list[State | Walk] = []
            for base, power in part.as_powers_dict().items() if part != 1 else ():
                if not isinstance(meaning := self.workings.meanings.get(base), State | Walk) or power not in (1, 2):
                    raise NoClosedForm(_NOT_AFFINE)
                variables += [meaning] * int(power)
            if len(variables) > 2:
                raise NoClosedForm(_NOT_AFFINE)
            found[tuple(sorted(variables, key=repr))] = coefficient
        return found

    def _constant(self, formula: Formula) -> Formula:
        polynomial = self._polynomial(formula)
        if polynomial.keys() - {()}:
            raise NoClosedForm(_NOT_AFFINE)
        return polynomial.get((), sympy.S.Zero)

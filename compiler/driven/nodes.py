"""The transfer on a grid, for a chain whose eigenfunction has no closed form. The coefficients are log r at the nodes.

Draws that move the chain are summed by quadrature, and those that only feed the walks are integrated in closed form.
A tilt whose paths would leave the grid counts as outside the domain, so a cut never passes for an eigenvalue.
Between nodes r is only near the eigenfunction, and a listed draw's tilted law is matched only in its moments.
"""

from dataclasses import dataclass

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from lundberg.compiler.algebra import look_up
from lundberg.compiler.driven.habits import Habits
from lundberg.compiler.driven.lattice import NodePoints, StateGrid
from lundberg.compiler.driven.rules import STANDARD, NormalForm, closed_family, normal_form
from lundberg.compiler.driven.transfer import Transfer, leaning_of
from lundberg.compiler.driven.twist import Columns, Leaning
from lundberg.compiler.driven.workings import NUDGE, Compiled, Integral, NoClosedForm, Workings
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, Expr, Table
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import group_sum, log_sum
from lundberg.runtime.process import ModelFault, Process, Rule

_MOST_NODES = 600  # each step of Newton's method inverts a dense matrix
_LEAST_SEEN = 1e-9  # smaller entries of the tilted law may be noise, which a tiny r would magnify
_MOST_LEAK = 1e-6  # the share of tilted moves that may leave the grid; Λ is then off by about as much
_LEAST_VARIANCE = 0.7  # of a tilted normal; below a half its ratio would have no variance
_STEP, _STEP_OF_RATES = 200.0, 30.0  # rates are summed without logs, and bear less


@dataclass(frozen=True)
class _RuleOnNodes:
    """One rule's points, on the nodes that can be reached."""

    rule: Rule
    points: NodePoints
    integral: Integral
    exponent: Compiled  # of θ, once the draws that are not listed are integrated
    reading: sparse.csr_array  # (points, nodes)
    into_jacobian: sparse.csr_array  # (nodes², points)
    by_source: sparse.csr_array  # (nodes, points)
    leaks: Bools

    def exponents(self, after: Floats, thetas: Floats) -> Floats:
        """(points, tilts): the log of each point's mass, times what the twist makes of it."""
        own = np.broadcast_to(self.exponent(list(thetas.T[:, :, None]))[0], (len(thetas), len(self.leaks)))
        return np.asarray(own.T + self.points.log_mass[:, None] + self.reading @ after.T)

    def gradients(self, thetas: Floats) -> Floats:
        """(points, tilts, walks + 1), with the leaks last."""
        nudged = thetas.T[:, :, None, None] + 1j * NUDGE * np.eye(thetas.shape[1])[:, None, :, None]
        slopes = np.imag(self.exponent(list(nudged))[0]) / NUDGE + np.zeros((*thetas.shape, len(self.leaks)))
        return np.concatenate([slopes, self.leaks + 0 * slopes[:, :1]], axis=1).transpose(2, 0, 1)


class Nodes(Transfer):
    patience = 12

    def __init__(self, process: Process, habits: Habits, reach: float, fineness: int) -> None:
        try:
            integrals = self._integrate(normal_form(process, lambda rule: [change.value for change in rule.states]))
        except NoClosedForm:
            integrals = self._integrate(normal_form(process, lambda rule: rule.updates))
        try:
            self.lattice = StateGrid.around(self.form, habits, reach, fineness)
            self.kept = self._reachable(habits.usual)
        except ModelFault as fault:
            raise NotApplicable(f"the rules fail at a node of the grid: {fault.message}") from None
        self.nodes, size = self.lattice.nodes[:, self.kept], len(self.kept)
        self.stages = [
            [self._moves(rule, integral) for rule, integral in zip(rules, own, strict=True)]
            for rules, own in zip(self.form.process.stages, integrals, strict=True)
        ]
        self.places = np.zeros(self.lattice.nodes.shape[1], dtype=np.intp)
        self.places[self.kept] = np.arange(size)
        self.one, self.monomials = np.ones(size), (ONE,)
        self.cell = look_up(Table(self.places.astype(np.float64)), self.lattice.nearest)
        self.entries = (2 + len(process.walks)) * sum(len(moves.leaks) for stage in self.stages for moves in stage)
        self.pace, self.rounding = habits.pace, 1e-14 * habits.pace
        self.longest_step = _STEP_OF_RATES if process.continuous else _STEP

    def _integrate(self, form: NormalForm) -> list[list[Integral]]:
        self.form, self.workings = form, Workings(form, len(form.process.walks))
        theta, of = self.workings.unknowns, self.workings.of
        return [
            [
                self.workings.integral(rule, sympy.Add(*(theta[c.index] * of(c.value) for c in rule.increments)))
                for rule in s
            ]
            for s in form.process.stages
        ]

    def _reachable(self, usual: Floats) -> Ints:
        """From the start and from a usual state. That one comes first, as its coefficient is held at 0."""
        nodes, process = self.lattice.nodes, self.form.process
        links = sparse.csr_array((nodes.shape[1], nodes.shape[1]))
        for rule in process.rules:
            points = self.lattice.moves(rule, nodes)
            links += _incidence(points.source, nodes.shape[1]) @ _pattern(self.lattice.reading(points.after)[0])
        start = [s.start if isinstance(s.start, float | int) else x for s, x in zip(process.states, usual, strict=True)]
        roots = self.lattice.reading(np.array([usual, start]).T)[0].indices
        found = np.concatenate([breadth_first_order(links, int(root), return_predecessors=False) for root in roots])
        if len(kept := np.array(list(dict.fromkeys(found.tolist())), dtype=np.intp)) > _MOST_NODES:
            raise NotApplicable(f"a grid for its states would have more than {_MOST_NODES} nodes")
        return kept

    def _moves(self, rule: Rule, integral: Integral) -> _RuleOnNodes:
        points, size = self.lattice.moves(rule, self.nodes), len(self.kept)
        reading, outside = self.lattice.reading(points.after)
        cells = sparse.coo_array(reading := reading[:, self.kept])
        spread = (cells.data, (points.source[cells.row] * size + cells.col, cells.row))
        jacobian = sparse.csr_array(spread, shape=(size * size, len(outside)))
        exponent = self.workings.compiled([integral.value])(points.frame)
        return _RuleOnNodes(
            rule, points, integral, exponent, reading, jacobian, _incidence(points.source, size), outside | points.far
        )

    def linearised(self, coefficients: Floats, thetas: Floats) -> tuple[Floats, Floats, Floats]:
        if self.form.process.continuous:
            return self._generator(coefficients, thetas)
        image, jacobians, gradients = coefficients, None, np.zeros(0)
        for stage in reversed(self.stages):
            logs = [moves.exponents(image, thetas) + moves.points.log_weight[:, None] for moves in stage]
            sums = self._log_sums(np.concatenate([moves.points.source for moves in stage]), np.concatenate(logs))
            weights = [np.exp(log - sums[moves.points.source]) for moves, log in zip(stage, logs, strict=True)]
            own, by_theta = self._derivatives(stage, weights, thetas)
            gradients = by_theta if jacobians is None else by_theta + own @ gradients
            image, jacobians = sums.T, own if jacobians is None else own @ jacobians
        assert jacobians is not None
        return image, jacobians, gradients

    def _generator(self, coefficients: Floats, thetas: Floats) -> tuple[Floats, Floats, Floats]:
        (stage,), process, size = self.stages, self.form.process, len(self.kept)
        rates = [
            np.exp(m.exponents(coefficients, thetas) + m.points.log_weight[:, None] - coefficients.T[m.points.source])
            for m in stage
        ]
        tilted = np.sum([m.by_source @ rate for m, rate in zip(stage, rates, strict=True)], axis=0).T
        usual = np.sum([m.by_source @ np.exp(m.points.log_weight + m.points.log_mass) for m in stage], axis=0)
        jacobians, gradients = self._derivatives(stage, rates, thetas)
        jacobians[:, np.arange(size), np.arange(size)] -= tilted
        drift, pull = self._at_nodes(process.drift), np.zeros((len(thetas), 1, 1))
        if process.noise:
            pull = np.einsum("vnw,jv->jnw", np.array([self._at_nodes(row) for row in process.noise]), thetas)
        gradients[:, :, :-1] += drift + pull
        return tilted - usual + ((drift + pull / 2) * thetas[:, None]).sum(axis=2), jacobians, gradients

    def _at_nodes(self, formulas: tuple[Expr, ...]) -> Floats:
        return np.array([evaluate(formula, Frame(self.nodes)) + 0 * self.one for formula in formulas]).T

    def _derivatives(self, stage: list[_RuleOnNodes], weights: list[Floats], thetas: Floats) -> tuple[Floats, Floats]:
        size, count = len(self.kept), len(thetas)
        jacobians, gradients = np.zeros((size * size, count)), np.zeros((size, count * (thetas.shape[1] + 1)))
        for moves, weight in zip(stage, weights, strict=True):
            jacobians += moves.into_jacobian @ weight
            gradients += moves.by_source @ (weight[:, :, None] * moves.gradients(thetas)).reshape(
                -1, gradients.shape[1]
            )
        return jacobians.T.reshape(count, size, size), gradients.reshape(size, count, -1).swapaxes(0, 1)

    def _log_sums(self, source: Ints, logs: Floats) -> Floats:
        """(nodes, tilts)."""
        size, count = len(self.kept), logs.shape[1]
        return group_sum(logs.ravel(), (source[:, None] * count + np.arange(count)).ravel(), size * count).reshape(
            size, -1
        )

    def admits(self, jacobians: Floats, means: Floats) -> Bools:
        return np.asarray(np.abs(means[:, 0]) < _MOST_LEAK * self.pace)

    def scaled(self, coefficients: Floats, thetas: Floats, values: Floats, means: Floats) -> Floats:
        logs = np.where(means > _LEAST_SEEN, np.log(np.abs(means) + 1e-300) - coefficients, -np.inf)
        return coefficients + log_sum(logs, 1)[:, None]

    def by_cell(self, coefficients: Floats, thetas: Floats) -> Floats:
        return coefficients[:, :, None]

    def steady_leanings(self, coefficients: Floats, thetas: Floats, columns: Columns) -> list[list[Leaning]]:
        found: list[list[Leaning]] = []
        after = coefficients
        for stage in reversed(self.stages):
            logs, before = [moves.exponents(after, thetas) for moves in stage], after
            if not self.form.process.continuous:
                weighed = np.concatenate(
                    [log + m.points.log_weight[:, None] for m, log in zip(stage, logs, strict=True)]
                )
                before = self._log_sums(np.concatenate([moves.points.source for moves in stage]), weighed).T
            found.insert(0, [self._leaning(*each, before, thetas, columns) for each in zip(stage, logs, strict=True)])
            after = before
        return found

    def _leaning(self, moves: _RuleOnNodes, logs: Floats, before: Floats, thetas: Floats, columns: Columns) -> Leaning:
        """A normal draw gets its mean and variance under the twist, and any other the slope of the exponent on it."""
        source, sums = moves.points.source, self._log_sums(moves.points.source, logs)
        shares, stand_ins = np.exp(logs - sums[source]), self._stand_ins(source)

        def mean(values: Floats) -> Floats:
            return np.asarray(moves.by_source @ (shares * values))

        def table(values: Floats) -> Floats:
            return np.where(stand_ins >= 0, np.nan_to_num(values[stand_ins].T, posinf=0.0, neginf=0.0), 0.0)

        exact = leaning_of(self.workings, moves.integral, list(thetas.T[:, :, None]), Frame(), columns, sympy.S.Zero)
        slopes = dict(exact.slopes)
        for drawing in moves.rule.drawings:
            if drawing.key in self.form.listed and closed_family(drawing):
                values = moves.points.frame.draws[drawing.key][0][:, None]
                off = values - mean(values)[source]
                with np.errstate(all="ignore"):
                    if drawing.law == STANDARD:
                        variance = np.maximum(mean(off * off), _LEAST_VARIANCE)
                        own = [mean(values) / variance, (1 - 1 / variance) / 2]
                    else:
                        own = [mean(off * (logs - moves.points.log_mass[:, None])) / mean(off * off)]
                slopes[drawing.key] = [columns.entry(table(each)) for each in own]
        return Leaning(table(sums - before.T), slopes, exact.noise_slopes)

    def _stand_ins(self, source: Ints) -> Ints:
        """For each node, one at which the rule is enabled, or -1. A guard may change within half a cell of a node."""
        enabled = np.isin(np.arange(len(self.kept)), source)
        found = np.where(enabled, np.arange(len(enabled)), -1)
        for stride in self.lattice.strides[[state.real for state in self.form.process.states]]:
            for beside in (self.places.take(self.kept + side, mode="clip") for side in (stride, -stride)):
                found = np.where((found < 0) & enabled[beside], beside, found)
        return found


def _incidence(source: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(source)), (source, np.arange(len(source)))), shape=(size, len(source)))


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones_like(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)

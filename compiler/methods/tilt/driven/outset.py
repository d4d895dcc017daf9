"""The start's own term E r(X(0)), and the choice of a start and a member in proportion to it."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.stationary import drawn_law, log_start_law
from lundberg.compiler.driven.affine import Affine
from lundberg.compiler.driven.analysis import DrivenModel
from lundberg.compiler.driven.habits import needs_warm_up
from lundberg.compiler.driven.nodes import Nodes
from lundberg.compiler.driven.steady import eigenfunctions
from lundberg.compiler.driven.transfer import Transfer
from lundberg.compiler.driven.twist import Columns, twisted
from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.methods.tilt.memory import LARGE_INNOVATIONS, RARE_START
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Time, Walk
from lundberg.runtime.methods.tilt.twisted import Outset, Potentials
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.drift import stacked
from lundberg.runtime.paths.watch import Watch

_FORGOTTEN = 20  # e-folds of a warm-up, after which its own start is far below any run's error
_LEAST_RADIUS = 1e-3  # a moving average has radius 0, which has no logarithm
_LONGEST_WARM_UP = 3000  # steps, which every path makes
_LOG_NEGLIGIBLE = -200.0  # of a stationary law; a tilt may favour starts that are this rare
_RAREST, _MOST_ON_RAREST = 0.8, 1e-7  # starts beyond this share of the least log chance stand for those not listed
_MOST_ENTRIES = 4_000_000  # starts × members
_MOST_SPREAD = 30.0  # the relative variance of r(X(0)) that an untilted warm-up may leave
_INSIDE = 1e-6  # a share of a tilt that takes it off the edge of the domain
_BEYOND_THE_GRID = "a random start may lie far beyond the grid, and reach the target more cheaply than any tilt"


def require_steady_ends(model: DrivenModel, thetas: Floats) -> None:
    """The cumulant of a long sum is Λ only if the last moves and a random start can be tilted to match."""
    transfer, process = model.long_run.transfer, model.process
    if not isinstance(transfer, Affine):
        model.require_true_cumulant(thetas)
        model.require_room(thetas)
        if (opening := opening_rule(process)) and not drawn_law(process, opening).complete:
            raise NotApplicable(_BEYOND_THE_GRID)
        return
    thetas = thetas * (1 - _INSIDE)
    found = eigenfunctions(transfer, thetas, model.problem.budget.deadline)
    if not np.isfinite(coefficients := transfer.scaled(found.coefficients, thetas, found.value, found.means)).all():
        raise NotApplicable(LARGE_INNOVATIONS)
    starts = Starts(model, transfer)
    for logs in starts.log_each(transfer, transfer.whole(coefficients, thetas)):
        starts.require_listed(logs)


class Starts:
    def __init__(self, model: DrivenModel, transfer: Transfer) -> None:
        self.model, self.transfer, process = model, transfer, model.process
        self.steps = self._warm_up() if needs_warm_up(process) else 0
        if self.steps:
            self.law = StartLaw(model.habits.usual[:, None], np.zeros(1))
        else:
            self.law = log_start_law(process, _LOG_NEGLIGIBLE, model.problem.budget.deadline)

    def _warm_up(self) -> int:
        process, transfer, read = self.model.process, self.transfer, self.model.read
        if process.continuous or any(state.start is not None for state in process.states):
            raise NotApplicable("a real state has a stationary start only in discrete time, and if all states have one")
        if any(isinstance(leaf, Walk | Time) for leaf in read):
            raise NotApplicable("a real state with a stationary start may depend on no walk or `t`")
        jacobian = transfer.linearised(np.zeros((1, len(transfer.one))), np.zeros((1, len(process.walks))))[1][0]
        radius = np.sort(np.abs(np.linalg.eigvals(np.nan_to_num(jacobian - np.outer(transfer.one, jacobian[0])))))[-1]
        if not radius < math.exp(-_FORGOTTEN / _LONGEST_WARM_UP):
            raise NotApplicable("the states remember their start too long for a warm-up; give them start values")
        return len(process.states) + math.ceil(_FORGOTTEN / -math.log(max(radius, _LEAST_RADIUS)))

    @cached_property
    def _monomials(self) -> Floats:
        """(monomials, starts)."""
        frame = Frame(self.law.values, self.model.origin[:, None])
        return stacked(self.transfer.monomials, frame, self.law.size)

    def log_terms(self, affine: Affine, whole: Any, history: list[Floats] | None = None) -> Any:
        """log E exp(polynomial) at time 0, for coefficients on the first axis. `history` gets those of the warm-up."""
        logs = self.log_each(affine, whole, history)
        with np.errstate(all="ignore"):
            top = logs.real.max(axis=-1)
            return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))

    def log_each(self, affine: Affine, whole: Any, history: list[Floats] | None = None) -> Any:
        """The terms of that mean, with the starts on the last axis."""
        size = len(affine.one)
        point = np.concatenate([whole[:size], np.zeros_like(whole[size:])])
        for _ in range(self.steps):
            if history is not None:
                history.insert(0, point)
            point = affine.mapped(point)
        with np.errstate(all="ignore"):
            of_walks = np.tensordot(self.model.origin[affine.free], whole[size:], 1)
            logs = np.tensordot(point[:size], self._monomials, (0, 0)) + self.law.log_probabilities
            return of_walks[..., None] + logs

    def require_listed(self, logs: Floats) -> None:
        """Of terms (starts, ...): their sum must be finite, and owe nothing to the starts that are too rare to list."""
        rarest = self.law.log_probabilities < _RAREST * self.law.log_probabilities.min()
        if not np.isfinite(total := log_sum(logs.ravel())) or (
            not self.law.complete and np.exp(logs[rarest] - total).sum() > _MOST_ON_RAREST
        ):
            raise NotApplicable(RARE_START)

    def outset(self, potentials: Potentials, watch: Watch) -> tuple[Outset, Floats]:
        """With each member's log bound."""
        law, origin, members = self.law, self.model.origin, len(potentials.ends)
        if law.size * members > _MOST_ENTRIES:
            raise NotApplicable("there are too many starts to tilt")
        warm_up = None
        if not self.steps:
            logs = potentials.every(Paths.at_start(law.values, origin)).T + law.log_probabilities[:, None]
        else:
            transfer, history = self.transfer, list[Floats]()
            first = potentials.coefficients[:, :, : len(transfer.monomials)]
            thetas = potentials.coefficients[:, 0, len(transfer.monomials) : -1]
            if isinstance(transfer, Affine):
                columns = Columns(self.model.process, Time())
                logs = self.log_terms(transfer, transfer.whole(first[:, 0], thetas), history)[None]
                leanings = transfer.leanings(np.stack(history, axis=-1), 0.0, columns)
            else:
                assert isinstance(transfer, Nodes)
                columns = Columns(self.model.process, transfer.cell)
                logs = (self._untilted(transfer, first[:, :, 0]) + thetas @ origin)[None]
                leanings = transfer.steady_leanings(0 * first[:1, :, 0], 0 * thetas[:1], columns)
            if not np.isfinite(logs).all():
                raise NotApplicable(RARE_START)
            warm_up = (twisted(transfer.form, leanings, 0 * thetas, columns, watch), self.steps)
        self.require_listed(logs)
        chosen = logs - log_sum(logs.ravel())
        return Outset(law.values, origin, law.log_probabilities, chosen, warm_up), np.asarray(log_sum(logs, 0))

    def _untilted(self, nodes: Nodes, logs: Floats) -> Floats:
        """log E r under the stationary law; infinite where r varies too much for a warm-up without a tilt."""
        zero = np.zeros((1, len(self.model.origin)))
        law = np.log(eigenfunctions(nodes, zero, self.model.problem.budget.deadline).means.clip(1e-300))
        means = log_sum(logs + law, 1)
        return np.where(log_sum(2 * logs + law, 1) - 2 * means < math.log(_MOST_SPREAD), means, np.inf)

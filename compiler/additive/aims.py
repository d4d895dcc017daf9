"""For each piece of a target: the tilt that reaches it, its exponent, and the likeliest time and place of the hit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.certificate import PAST_EDGE, SHORTFALL, duality_gap
from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.dual import Leg, best_multipliers
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.reach import may_reach
from lundberg.compiler.additive.rows import Rows, rows_of
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.compiler.targets.regions import Polyhedron, Targets
from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.spec import check_deadline

_LEAST_SURVIVAL = 3e-3  # less would save few tilted paths from a stop, and give a hit at a stop a larger weight
_NEAR_MOVES = 4  # added to the distance, so that even beside the target most paths outlive a move
_STILL = 1e-9  # in spreads a move: a slower row is not closing, and would give an absurd time
_LOOSEST, _LOOSEST_SHARE = 1.0, 1e-3  # a duality gap beyond this plus this share of the exponent is a failed search
_NEGLIGIBLE = 15.0  # a piece whose lower bound on the exponent is this far above the least needs no good tilt


@dataclass(frozen=True)
class Aim:
    """The piece's probability is about exp(−exponent). `rows` leaves out the rows toward which the tail is heavy."""

    piece: Polyhedron
    rows: Rows
    multipliers: Floats
    tilt: Tilts
    exponent: float
    time: float
    on_edge: bool  # the tilt lies on the edge of the cumulant's domain, short of the root that it needs
    needs_jump: bool  # the tilted drift leaves a heavy-tailed row unmet
    doubt: float  # the duality gap: the true exponent is at most about this much larger

    @property
    def displacement(self) -> Floats:
        """From the start to the dominating point."""
        return np.asarray(self.tilt.drift[0] * self.time)


class Aims:
    def __init__(
        self, kernel: Kernel, targets: Targets, origin: Floats, budget: Budget, survival: float | None = None
    ) -> None:
        self.kernel, self.targets, self.origin, self.survival = kernel, targets, origin, survival
        self._budget = budget

    def rows(self, piece: Polyhedron) -> Rows:
        check_deadline(self._budget.deadline)  # all work on a piece starts here, and there may be a thousand
        return rows_of(self.kernel, piece, self.origin)

    @cached_property
    def reachable(self) -> tuple[tuple[Polyhedron, ...], ...]:
        """Each goal's pieces, less those that provably cannot be reached."""
        return tuple(
            tuple(piece for piece in goal if may_reach(self.kernel, self.rows(piece), piece.strict))
            for goal in self.targets.goals
        )

    @cached_property
    def cumulant(self) -> Cumulant:
        """Of the kernel that is killed in the states where a `before` stops paths."""
        dead = np.zeros(self.kernel.graph.states, dtype=np.bool_)
        for piece in self.targets.stop:
            if not piece.levels and piece.curve == TRUE and (piece.first, piece.last) == (0, math.inf):
                dead |= self.rows(piece).allowed
        if dead.any() and self.kernel.start[~dead].any():
            return Cumulant(self.kernel.killed_in(dead, self.survival or self._survival(dead)))
        return Cumulant(self.kernel)

    def _survival(self, dead: Bools) -> float:
        """How much a stopped path counts in the eigenvector, given that one move may reach both target and stop.

        Such a hit weighs one over this share, and a tilted path is stopped at about this rate in each move.
        """
        kernel = self.kernel
        laws = kernel.law[dead[kernel.graph.destination] & ~dead[kernel.graph.source]]
        if not (kernel.table.spreads[laws].any() or kernel.table.means[laws].any()):
            return _LEAST_SURVIVAL
        distances = [np.max(rows.gaps * rows.units, initial=0.0) for rows in map(self.rows, self.reachable[0])]
        return max(1 / (_NEAR_MOVES + min(distances, default=0.0)), _LEAST_SURVIVAL)

    @cached_property
    def each(self) -> tuple[Aim, ...]:
        """One for each reachable piece of the first goal, its curve left aside."""
        aims = tuple(self.at(piece) for piece in self.reachable[0])
        least = min((aim.exponent for aim in aims), default=0.0)
        for aim in aims:
            if aim.multipliers.any() and not aim.needs_jump and aim.exponent < least + _NEGLIGIBLE:
                require_certificate(aim.exponent, aim.doubt)
        return aims

    def heavy_rows(self, rows: Rows) -> Bools:
        return np.array([self.kernel.table.tail(normal).heavy for normal in rows.normals], dtype=np.bool_)

    def timely_rows(self, piece: Polyhedron) -> Rows:
        """With the horizon that a condition such as `before t > 30` sets."""
        rows = self.rows(piece)
        deadline = min((wall.first for wall in self._walls if not len(wall)), default=math.inf)
        return replace(rows, last=max(rows.first, min(rows.last, deadline)))

    @cached_property
    def _walls(self) -> list[Rows]:
        return [self.rows(stop) for stop in self.targets.stop if stop.guard == stop.curve == TRUE]

    def at(self, piece: Polyhedron) -> Aim:
        rows = self.timely_rows(piece)
        aim = self._solve(piece, rows)
        # A path that must keep out of a half-space is likeliest to end on its border, if it would have ended inside.
        for wall in self._walls:
            whole = len(wall) == 1 and (wall.first, wall.last) == (0, math.inf)
            light = whole and not self.heavy_rows(wall)[0]
            if light and float(wall.speeds(aim.tilt.drift[0])[0]) * aim.time > wall.gaps[0]:
                narrowed = rows.with_outside_of(wall)
                if may_reach(self.kernel, narrowed, np.zeros(len(narrowed), dtype=np.bool_)):
                    rows, aim = narrowed, self._solve(piece, narrowed)
        return aim

    def _solve(self, piece: Polyhedron, all_rows: Rows) -> Aim:
        heavy = self.heavy_rows(all_rows)
        rows = all_rows.only(~heavy)
        multipliers, exponent = best_multipliers(self.cumulant, [leg_of(rows)], rows.gaps, rows.units)
        tilt = self.cumulant.at(multipliers[None] @ rows.normals)
        if not np.isfinite(tilt.value[0]):
            raise NotApplicable("the kernel has no positive eigenvector, because some states cannot be reached again")
        speeds, gaps = all_rows.speeds(tilt.drift[0]), all_rows.gaps
        closing = (gaps > 0) & (speeds * all_rows.units > _STILL * tilt.pace[0])
        if multipliers.any():
            closing &= ~heavy
        time = float(np.clip((gaps[closing] / speeds[closing]).max(initial=0.0), rows.first, rows.last))
        with np.errstate(invalid="ignore", over="ignore"):
            shortfall = np.nan_to_num(gaps - speeds * time, nan=np.inf) * all_rows.units
        unmet = (shortfall > SHORTFALL * np.abs(gaps) * all_rows.units + SHORTFALL) | ((gaps >= 0) & (speeds < 0))
        on_edge = not np.isfinite(self.cumulant.at(tilt.theta * (1 + PAST_EDGE)).value[0])
        doubt = duality_gap(self.cumulant, [leg_of(rows)], rows.gaps, rows.units, multipliers)
        return Aim(piece, rows, multipliers, tilt, exponent, time, on_edge, bool(unmet[heavy].any()), doubt)


def require_certificate(exponent: float, doubt: float) -> None:
    if not doubt <= _LOOSEST + _LOOSEST_SHARE * exponent:
        raise NotApplicable("the search found no tilt whose drift ends in the target at the cost that it promises")


def leg_of(rows: Rows) -> Leg:
    return Leg(rows.normals, rows.slopes, rows.first, rows.last)

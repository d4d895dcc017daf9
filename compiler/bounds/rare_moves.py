"""Probes of the ways into the target that take one rare move: a rare rule or outcome, a rare regime, or one large draw.

Let R_j be the event that the j-th of n moves is the rare one, which has a chance of at most p whatever came before.
By Bonferroni's inequality, P(hit) ≥ Σ P(hit and R_j) − (n p)² / 2. A path picks j evenly, is forced to make the rare
move there, and follows the model's own law before and after. Its weight is n times the chance of what was forced.
A move for which n p is below the claim cannot refute it, so most models need no path at all.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.walkers import walker_for
from lundberg.compiler.bounds.hurdles import Hurdle, hurdles_of, moves_within
from lundberg.compiler.bounds.probe import Probe, Troop
from lundberg.compiler.laws.atom import Increment, Term
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log
from lundberg.runtime.paths.walker import Walker

_RARE = 0.1  # n p; beyond it the overlap eats the bound, and ordinary paths make the move anyway
_MOST_LAWS = 16  # whose draws are looked at
_LEAST_SHARE = 0.5  # of the first shortfall; no smaller draw counts as the large one, which bounds p
_CHERNOFF_TILTS = np.geomspace(1, 1e4, 24)  # over the size of the draw
_LIGHT_EXCESS = 5.0  # in logs, by which that bound is usually above an unbounded light tail
_TICKS = 50  # idle moves for each one that would leave a kept regime, so that a count of moves measures its time

# For the moves that are made and the paths that make them: the jumps (walks, paths), and their log chances.
_Jumps = Callable[[Troop, Ints, Ints], tuple[Floats, Floats | float]]


def rare_move_probes(problem: Problem, log_claim: float) -> Iterator[Probe]:
    if hurdles := hurdles_of(problem):
        forcing = _Forcing(problem, max(hurdle.moves for hurdle in hurdles))
        yield from forcing.large_draws(hurdles, log_claim)
        yield from forcing.rare_rules(hurdles, log_claim)


@dataclass(frozen=True)
class _Forcing:
    problem: Problem
    n: int

    def rare_rules(self, hurdles: list[Hurdle], log_claim: float) -> Iterator[Probe]:
        """Moves with one law and chances of one size go together. The rarest come first, as they go furthest."""
        kernel, shares = self.problem.kernel, self._shares
        rare = (log(self.n * shares) > log_claim) & (self.n * shares < _RARE)
        kinds = np.round(log(shares)) * len(kernel.increments) + kernel.law
        for kind in np.unique(kinds[rare]):
            moves = rare & (kinds == kind)
            first = int(np.argmax(moves))
            source, regime = kernel.graph.source[first], int(kernel.graph.destination[first])
            way = f"paths with one move whose {'rate' if kernel.continuous else 'chance'} is {kernel.weight[first]:.3g}"
            if regime != source:
                way += f", to {kernel.process.describe(kernel.values[:, regime].tolist())}"
            yield self._probe(way, moves, self._usual_jumps)
            gains = [hurdle.speed_in(regime) - hurdle.speed for hurdle in hurdles]
            if regime != source and max(gains) > 0 and (kernel.continuous or moves_within(kernel, regime).any()):
                keep = partial(self._keep, regime, hurdles[int(np.argmax(gains))], max(gains))
                yield self._probe(f"{way}, which then lasts", moves, self._usual_jumps, keep=keep)

    def large_draws(self, hurdles: list[Hurdle], log_claim: float) -> Iterator[Probe]:
        kernel = self.problem.kernel
        for law in np.unique(kernel.law)[:_MOST_LAWS]:
            moves, increment = kernel.law == law, kernel.increments[law]
            log_tries = math.log(self.n * self._chances(moves).max())
            for term, hurdle in ((term, hurdle) for term in increment.terms for hurdle in hurdles):
                tail = _tail_beyond(term, hurdle, log_claim - log_tries)
                least = _LEAST_SHARE * hurdle.first_shortfall
                if tail and log_tries + (log_chance := float(tail.log_tail(np.array([least]))[0])) < math.log(_RARE):
                    rest = replace(increment, terms=tuple(other for other in increment.terms if other is not term))
                    jumps = partial(_large_jumps, IncrementTable([rest]), term, tail, hurdle, least)
                    yield self._probe(f"paths with one large draw of {term.atom.name}", moves, jumps, log_chance)

    @cached_property
    def _shares(self) -> Floats:
        """Each move's chance of being the next from its state."""
        kernel = self.problem.kernel
        return np.asarray(kernel.weight / kernel.leaving[kernel.graph.source])

    @cached_property
    def _walker(self) -> Walker:
        return _untilted(self.problem.kernel)

    def _chances(self, moves: Bools) -> Floats:
        """Of making one of these moves next, by state."""
        return np.asarray(self.problem.kernel.graph.by_state((self._shares * moves)[None])[0])

    def _probe(
        self,
        way: str,
        moves: Bools,
        jumps: _Jumps,
        log_chance: float = 0.0,
        keep: Callable[[Troop], Floats] | None = None,
    ) -> Probe:
        chances = self._chances(moves)

        def lead(troop: Troop) -> Floats:
            troop.follow(self._walker, troop.rng.integers(self.n, size=len(troop.paths)))
            log_weights = np.where(troop.going, log(self.n * chances[troop.states]), -np.inf)
            troop.going &= log_weights > -np.inf
            if len(lanes := np.flatnonzero(troop.going)):
                log_weights[lanes] += self._force(troop, lanes, moves, jumps)
            if keep:
                log_weights += keep(troop)
            troop.follow(self._walker, 2 * self.n)
            return log_weights

        return Probe(way, self.n, lead, 2 * (math.log(self.n * chances.max()) + log_chance) - math.log(2))

    def _force(self, troop: Troop, lanes: Ints, moves: Bools, jumps: _Jumps) -> Floats | float:
        """Draws an ordinary move, whose wait and flow stand, and puts a rare one in the place of its jump."""
        graph, listed = self.problem.kernel.graph, np.flatnonzero(moves)
        sources = graph.source[listed]
        # The moves are in the order of their sources, and those of the k-th source share out the range from k to k + 1.
        edges = np.cumsum(self._shares[listed] / self._chances(moves)[sources])
        states = troop.states[lanes]
        picks = np.searchsorted(edges, np.searchsorted(np.unique(sources), states) + troop.rng.random(len(lanes)))
        made = listed[picks.clip(np.searchsorted(sources, states), np.searchsorted(sources, states, "right") - 1)]

        usual = self._walker.stretch(troop.rng, troop.paths.take(lanes), None, 1)
        jump, log_chances = jumps(troop, lanes, made)
        landing = (usual.walks if usual.flowed is None else usual.flowed)[:, 0] + jump
        walks = np.stack([usual.walks[:, 0], landing], axis=1)
        troop.settle(lanes, replace(usual, states=np.array([[states, graph.destination[made]]]), walks=walks))
        return log_chances

    def _usual_jumps(self, troop: Troop, lanes: Ints, made: Ints) -> tuple[Floats, float]:
        kernel = self.problem.kernel
        return _draw(IncrementTable([kernel.increments[kernel.law[made[0]]]]), troop.rng, len(lanes)), 0.0

    def _keep(self, regime: int, hurdle: Hurdle, gain: float, troop: Troop) -> Floats:
        """Holds the paths in that state for as long as they need it. Returns the log chance of so long a stay."""
        kernel = self.problem.kernel
        leaves = (kernel.graph.source == regime) & ~moves_within(kernel, regime)
        leaving = float(kernel.weight[leaves].sum())
        held = replace(
            kernel,
            graph=replace(kernel.graph, destination=np.where(leaves, regime, kernel.graph.destination)),
            weight=kernel.weight * np.where(leaves, _TICKS * kernel.continuous, 1),
            law=np.where(leaves, 0, kernel.law),
        )
        staying = float(held.weight[kernel.graph.source == regime].sum())
        needed = hurdle.shortfall(troop.paths) / gain * (staying if kernel.continuous else 1)
        since = troop.paths.time.copy()
        moves = np.ceil(needed.clip(0, _TICKS * self.n)).astype(np.intp) * (troop.states == regime)
        troop.follow(_untilted(held), moves)
        return np.asarray((troop.paths.time - since) * (-leaving if kernel.continuous else math.log(staying)))


def _untilted(kernel: Kernel) -> Walker:
    zero, walks, states = np.zeros(1), np.zeros((1, kernel.dimension)), np.zeros((1, kernel.graph.states))
    return walker_for(kernel, Tilts(walks, zero, walks, states, kernel.weight[None], zero))


def _draw(table: IncrementTable, rng: Generator, count: int) -> Floats:
    return table.sampler(np.zeros((1, len(table.increments[0].offset)))).sample(rng, None, None, (count,))


def _tail_beyond(term: Term, hurdle: Hurdle, log_needed: float) -> Projection | None:
    """The term's tail toward the hurdle, if it makes up the shortfall with more than the needed chance."""
    direction, size = hurdle.normal @ term.loading, hurdle.first_shortfall
    if not (direction.any() and size > 0):
        return None
    if not (kind := term.atom.tail(direction)).heavy:  # Chernoff's bound may spare the cost of tabulating the law
        thetas = np.outer(_CHERNOFF_TILTS / size, hurdle.normal)
        cumulants = IncrementTable([Increment.of(term.atom, term.loading)]).cumulants(thetas)[0][:, 0]
        if (cumulants - _CHERNOFF_TILTS).min() <= log_needed + _LIGHT_EXCESS * (kind.kind == "light"):
            return None
    try:
        tail = term.atom.projection(direction)
    except NotApplicable:
        return None
    return tail if tail.log_tail(np.array([size]))[0] > log_needed else None


def _large_jumps(
    rest: IncrementTable,
    term: Term,
    tail: Projection,
    hurdle: Hurdle,
    least: float,
    troop: Troop,
    lanes: Ints,
    made: Ints,
) -> tuple[Floats, Floats]:
    sizes = np.maximum(hurdle.shortfall(troop.paths.take(lanes)), least)
    log_chances = tail.log_tail(sizes)
    draws = tail.draw_between(troop.rng, np.where(log_chances > -np.inf, sizes, least))
    return _draw(rest, troop.rng, len(lanes)) + term.loading @ draws, log_chances

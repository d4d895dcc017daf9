"""Whether a piece can be reached at all. A "no" is a proof, in rational arithmetic.

What a path gains on the piece's rows, and the time that it takes, is a way through the graph of states plus any mix
of cycles, flows and unbounded jumps, with each jump inside its support. These gains fill a polyhedron. If some mix of
the rows falls short on all of it, the probability is exactly 0. The converse can fail: counts need not be whole, and
a curved condition is left out.
"""

import math
from collections import deque
from fractions import Fraction

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rationals import ULPS, Fractions, fractions
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.additive.simplex import Generator, separating
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.numerics.arrays import Bools, Floats

_ABOVE_ZERO = 1e-300  # a strict row must be passed by this at least, as on a simulated path
_FULL_RANK = 1e-9  # of noise along the rows, in squared spreads; a wrong guess here only forgoes a proof
_MOST_VISITS = 500_000  # to states, in one search for the longest way: about a second


class _TooLong(Exception):
    pass


def may_reach(kernel: Kernel, rows: Rows, strict: Bools) -> bool:
    gaps = rows.gaps_by_state
    ends = rows.allowed & ~(gaps == np.inf).any(axis=0)
    if any(increment.partial for increment in kernel.increments):
        return True
    if not ends.any():
        return False
    if kernel.recursion or not len(rows) or not np.isfinite(gaps[:, ends]).all():
        return True
    gaps = _past_ties(kernel, rows, strict, np.where(ends, gaps, 0.0))
    if _between_lattice_points(kernel, rows, gaps[:, ends].min(axis=1)):
        return False
    if _plainly_open(kernel, rows):
        return True
    try:
        gains = _Gains(kernel, rows, gaps, ends)
        return separating(len(gains.slopes), gains.best_toward) is None
    except _TooLong:
        return True


def _past_ties(kernel: Kernel, rows: Rows, strict: Bools, gaps: Floats) -> Floats:
    """Gaps to meet with ≥. A walk that ties with a level is on it, and passing it takes more than rounding."""
    longest = rows.last if rows.last < math.inf else rows.first
    sizes = np.abs(gaps) + (np.abs(rows.normals) @ np.abs(kernel.origin) + np.abs(rows.slopes) * longest)[:, None]
    moves = max(longest * kernel.pace, 1.0) / rows.units[:, None]  # irrational steps round too, as they add up
    tie = TIE * (sizes + np.where(sizes > 0, np.minimum(moves, sizes), moves))
    return np.asarray(gaps + np.where(strict[:, None], 4 * ULPS * np.spacing(sizes) + _ABOVE_ZERO, -tie))


def _between_lattice_points(kernel: Kernel, rows: Rows, gaps: Floats) -> bool:
    """Whether two opposite rows leave a slab that holds no point of the jumps' lattice, at a fixed step or at any."""
    opposite = (rows.normals[:, None] == -rows.normals).all(axis=2) & (rows.slopes == 0) & (rows.slopes == 0)[:, None]
    for pair in np.argwhere(np.triu(opposite, 1)):
        normal = rows.normals[pair[0]]
        flows = (kernel.drift @ normal).any() or (kernel.noise is not None and (kernel.noise @ normal).any())
        if flows or (found := kernel.table.lattice_points(normal)) is None:
            continue
        firsts, steps = fractions(np.unique(found[0][kernel.law])), fractions(np.unique(found[1]))
        each_step = firsts[0] if rows.first == rows.last and not kernel.continuous else Fraction(0)
        values, offset = [*(firsts - each_step), *steps], each_step * Fraction(rows.first)
        span = Fraction(math.gcd(*(x.numerator for x in values)), math.lcm(*(x.denominator for x in values)))
        tie = Fraction(TIE) * abs(offset)
        low, high = Fraction(gaps[pair[0]]) - offset - tie, -Fraction(gaps[pair[1]]) - offset + tie
        if span and math.ceil(low / span) > math.floor(high / span):
            return True
    return False


def _plainly_open(kernel: Kernel, rows: Rows) -> bool:
    """Whether unbounded jumps or noise pass all rows at once. That is the usual case, and it needs no proof."""
    rays = [rays for parts in kernel.table.supports for _, rays in parts]
    if kernel.noise is not None:
        rays += [kernel.noise.sum(axis=0), -kernel.noise.sum(axis=0)]
    gains = np.vstack(rays) @ rows.normals.T * rows.units
    gains /= np.abs(gains).max(axis=1, keepdims=True) + _ABOVE_ZERO
    if (gains[(gains >= 0).all(axis=1)] > 0).any(axis=0).all():
        return True
    directions = set(map(tuple, gains.tolist()))
    lines = np.reshape([gain for gain in directions if tuple(-x for x in gain) in directions], (-1, len(rows)))
    return bool(np.linalg.eigvalsh(lines.T @ lines)[0] > _FULL_RANK)


class _Gains:
    """What paths gain on each row, less its gap. The limits on time are rows too."""

    def __init__(self, kernel: Kernel, rows: Rows, gaps: Floats, ends: Bools) -> None:
        limits = [(sign, sign * time) for sign, time in ((1, rows.first), (-1, rows.last)) if time < math.inf]
        self.kernel, self.ends, self.gaps = kernel, np.flatnonzero(ends).tolist(), gaps
        self.times = fractions([time for _, time in limits])
        self.slopes = fractions([*rows.slopes, *(sign for sign, _ in limits)])
        self.normals = fractions(np.pad(rows.normals, ((0, len(limits)), (0, 0))))
        self.supports = {
            law: [fractions(part.vertices) for part in kernel.table.supports[law]] for law in set(kernel.law.tolist())
        }
        rays = [part.rays for law in self.supports for part in kernel.table.supports[law]]
        if kernel.noise is not None:
            rays += [sign * kernel.noise.reshape(-1, kernel.dimension) for sign in (1, -1)]
        self.rays = self._gains_of(np.vstack(rays))
        if kernel.continuous:
            self.rays = np.vstack([self.rays, self._gains_of(kernel.drift) + self.slopes])

    def best_toward(self, prices: Fractions) -> Generator:
        if len(self.rays) and (worth := self.rays @ prices).max() > 0:
            return Generator(self.rays[worth.argmax()], is_point=False)
        kernel, toward = self.kernel, prices @ self.normals
        tick = self.slopes * int(not kernel.continuous)
        jumps = {law: sum(part[(part @ toward).argmax()] for part in parts) for law, parts in self.supports.items()}
        worths = {law: jump @ toward + tick @ prices for law, jump in jumps.items()}
        scale = math.lcm(*(worth.denominator for worth in worths.values()))
        whole = {law: int(worth * scale) for law, worth in worths.items()}
        ways = _LongestWays(kernel, [whole[law] for law in kernel.law.tolist()])

        def gain(moves: list[int]) -> Fractions:
            laws, counts = np.unique(kernel.law[moves], return_counts=True)
            parts = (count * jumps[law] for law, count in zip(laws.tolist(), counts.tolist(), strict=True))
            return np.asarray(self.normals @ sum(parts, 0 * toward) + len(moves) * tick)

        if ways.cycle:
            return Generator(gain(ways.cycle), is_point=False)
        end = max(self.ends, key=lambda state: Fraction(ways.lengths[state], scale) - prices @ self._needs(state))
        return Generator(gain(ways.moves_into(end)) - self._needs(end), is_point=True)

    def _gains_of(self, changes: Floats) -> Fractions:
        return np.asarray(fractions(np.unique(changes, axis=0)) @ self.normals.T)

    def _needs(self, state: int) -> Fractions:
        return np.array([*map(Fraction, self.gaps[:, state].tolist()), *self.times])


class _LongestWays:
    """Bellman and Ford's longest ways from the starts to every state, or else a `cycle` of moves that gains."""

    def __init__(self, kernel: Kernel, worths: list[int]) -> None:
        graph = kernel.graph
        self.sources, destinations = graph.source.tolist(), graph.destination.tolist()
        firsts = np.searchsorted(graph.source, np.arange(graph.states + 1)).tolist()
        self.lengths: dict[int, int] = dict.fromkeys(np.flatnonzero(kernel.log_start > -np.inf).tolist(), 0)
        self.last_move: dict[int, int] = {}
        self.cycle: list[int] = []
        queue, queued = deque(self.lengths), set(self.lengths)
        for visit in range(1, _MOST_VISITS):
            queued.remove(state := queue.popleft())
            for move in range(firsts[state], firsts[state + 1]):
                length, there = self.lengths[state] + worths[move], destinations[move]
                if there not in self.lengths or length > self.lengths[there]:
                    self.lengths[there], self.last_move[there] = length, move
                    if there not in queued:
                        queued.add(there)
                        queue.append(there)
            if not queue or (visit % graph.states == 0 and self._finds_cycle()):
                return
        raise _TooLong

    def moves_into(self, end: int) -> list[int]:
        """Back to a start, or once round a cycle."""
        moves: list[int] = []
        state = end
        while state in self.last_move and not (moves and state == end):
            moves.append(self.last_move[state])
            state = self.sources[moves[-1]]
        return moves

    def _finds_cycle(self) -> bool:
        """A cycle among the last moves gains, as each of them made a way longer."""
        seen_from: dict[int, int] = {}
        for first in self.last_move:
            state = first
            while state in self.last_move and state not in seen_from:
                seen_from[state], state = first, self.sources[self.last_move[state]]
            if seen_from.get(state) == first:
                self.cycle = self.moves_into(state)
                return True
        return False

"""Lists the reachable states breadth first, a whole frontier at a time.

A long thin chain, such as one queue, has a frontier of a state or two, and would cost a round of array calls for
each. There the search leaps: it guesses that the pattern of the latest states repeats, finds the moves of all the
guessed states at once, and keeps those that the frontier really reaches. A wrong guess costs time, never correctness.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.dependence import require_chain
from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.chains.successors import MOVE_CELLS, Moves, Successors, require_few_moves
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import FALSE, Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import ModelFault, Process
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.spec import check_deadline

STATE_LIMIT = 600_000  # bounds the memory and time spent on a chain that may be infinite
_PIECES = 6  # moves listed at once aim at this fraction of their room, as their number is only foreseen
_MOVES_A_ROUND = 500_000  # moves listed at once: enough to hide Python's overhead, in little memory
_WIDE = 100  # variables; with more, a round may not run past the limit to finish its frontier
_TELLING, _SURELY_PAST = (
    2000,
    1.5,
)  # so many states of a frontier may show that the next passes the limit by this factor
_THIN = 48  # the widest frontier from which the search leaps
_PATIENCE = 48  # rounds before the first leap, so that small chains need none
_SHALLOW = 100  # a search of at most this depth makes no leaps, as they lose count of the steps
_ASSUMED_MOVES = 2000  # from a state, before any is counted: many, so that the first pieces are small
_FIRST_SPAN, _LONGEST_SPAN = 64, 1 << 16  # a wrong guess wastes its whole span, so spans start short
_SPAN_FACTOR = 4  # by which the span grows after a good leap, and shrinks after a bad one
_SHORT_SPAN, _SHORTEST_SPAN = 16, 4  # its floor after a poor leap, and after a fault, which a shorter one may avoid
_GUESSES_A_FIND, _FEWEST_FINDS = 16, 8  # a leap that finds fewer new states does not repay its cost
_LOOK_BACK = 4  # thin frontiers of the latest states, in which a pattern must show


def explore(
    process: Process,
    start: StartLaw,
    stop_at: Expr | None = None,
    limit: int = STATE_LIMIT,
    deadline: float = math.inf,
    *,
    depth: float = math.inf,
    cells: int = MOVE_CELLS,
) -> Chain:
    """The states reachable from the start without passing through `stop_at`, and their moves.

    The search ends once it has found more than `limit` states, and marks those whose moves it has not listed as cut.
    States more than `depth` moves from the start may be cut too, and a rule that is invalid only there is no fault.
    `cells` bounds the numbers held, for a model of many parts.
    """
    return next(explore_in_stages(process, start, stop_at, (limit,), deadline, depth=depth, cells=cells))


def explore_in_stages(
    process: Process,
    start: StartLaw,
    stop_at: Expr | None,
    limits: Sequence[int],
    deadline: float = math.inf,
    *,
    depth: float = math.inf,
    cells: int = MOVE_CELLS,
    successors: Successors | None = None,
) -> Iterator[Chain]:
    """What `explore` gives for each of the rising limits, from one search, for as long as the chain grows."""
    require_chain(process)
    successors = successors or Successors(process, cells=cells)
    search, moves = _Search(successors, stop_at or FALSE, start, depth if depth <= _SHALLOW else math.inf), -1
    for limit in limits:
        try:
            search.run(limit, deadline)
        except ModelFault:
            if search.depth == depth:
                raise
            search = _Search(successors, stop_at or FALSE, start, depth)
            search.run(limit, deadline)
        if search.move_count != moves:
            moves = search.move_count
            yield search.chain()


class _Search:
    def __init__(self, successors: Successors, stop_at: Expr, start: StartLaw, depth: float) -> None:
        process, cells = successors.process, successors.cells
        self.process, self.successors, self.stop_at, self.start, self.depth = process, successors, stop_at, start, depth
        self.most_states = min(STATE_LIMIT, cells // max(len(process.states), 1))
        self.moves_a_round = min(_MOVES_A_ROUND, cells // _PIECES // max(len(process.states), 1))
        self.states = Numbering(len(process.states))
        self.starts = self.states.add(start.values)
        self.frontier = self._open_since(0)
        self.moves: list[tuple[Ints, Ints, Floats]] = [(self.starts[:0], self.starts[:0], np.empty(0))]
        self.move_count = self.expanded = self.rounds = 0
        self.ways_in = 1.0  # moves from the frontier before into a state of this one
        self.next_leap, self.pause = _PATIENCE, 1
        self.span = _FIRST_SPAN  # how many repeats of the pattern the next leap guesses

    def run(self, limit: int, deadline: float) -> None:
        while len(self.frontier) and self.rounds < self.depth and (len(self.states) <= limit or not self.rounds):
            self._advance(deadline)
            self.rounds += 1
            thin = 0 < len(self.frontier) <= _THIN and len(self.states) < limit
            if thin and len(self.process.states) <= _THIN and math.isinf(self.depth) and self.rounds >= self.next_leap:
                worthwhile = self._leap(min(limit - len(self.states), self._lanes_a_round()))
                self.pause = 1 if worthwhile else 2 * self.pause
                self.next_leap = self.rounds + self.pause

    def _advance(self, deadline: float) -> None:
        """Lists the moves of the frontier, in pieces that fit the memory."""
        known, waiting, onward = len(self.states), self.frontier, 0
        while len(waiting):
            check_deadline(deadline)
            lanes = self._lanes_a_round()
            piece, waiting = waiting[:lanes], waiting[lanes:]
            moves = self.successors.of(self.states.values[:, piece])
            self._record(piece[moves.origin], moves.values, moves.weight, len(piece))
            onward += int(np.count_nonzero(self.moves[-1][1] >= known))
            done = len(self.frontier) - len(waiting)
            # The next frontier, were twice as many moves to lead to each of its states as in this one.
            foreseen = known + onward * len(self.frontier) / done / (2 * self.ways_in) if done >= _TELLING else 0
            most = self.most_states * (2 if len(self.process.states) <= _WIDE else 1)
            if len(self.states) > most or foreseen > _SURELY_PAST * self.most_states:
                raise NotApplicable(f"the chain has more than {self.most_states:,} states, the limit for listing them")
        self.frontier, self.ways_in = self._open_since(known), max(onward / max(len(self.states) - known, 1), 1.0)

    def _lanes_a_round(self) -> int:
        return max(1, self.moves_a_round * (self.expanded + 1) // (self.move_count + _ASSUMED_MOVES))

    def _record(self, source: Ints, reached: Floats, weight: Floats, expanded: int) -> None:
        self.moves.append((source, self.states.add(reached), weight))
        self.move_count += len(source)
        self.expanded += expanded
        require_few_moves(self.move_count)

    def _stopped(self, values: Floats) -> Bools:
        return np.broadcast_to(holds(self.stop_at, Frame(values)), values.shape[1])

    def _open_since(self, known: int) -> Ints:
        return known + (~self._stopped(self.states.values[:, known:])).nonzero()[0]

    def _leap(self, room: int) -> bool:
        """Returns whether the leap was worth its cost."""
        guesses = Numbering(len(self.process.states))
        guesses.add(self.states.values[:, self.frontier])
        guesses.add(self._guess(room))
        try:
            moves = self.successors.of(guesses.values)
        except (ModelFault, NotApplicable):  # perhaps in a guessed state that is never reached
            self.span = max(self.span // _SPAN_FACTOR, _SHORTEST_SPAN)
            return self.span > _SHORTEST_SPAN
        reached = _reached(guesses, moves, len(self.frontier))
        known, taken = len(self.states), reached[moves.origin]
        expanded = self.states.add(guesses.values[:, reached])
        beyond = len(self.states)
        source = expanded[np.cumsum(reached)[moves.origin[taken]] - 1]
        self._record(source, moves.values[:, taken], moves.weight[taken], len(expanded))
        self.frontier = self._open_since(beyond)
        worthwhile = beyond - known >= max(len(guesses) // _GUESSES_A_FIND, _FEWEST_FINDS)
        self.span = (
            min(_SPAN_FACTOR * self.span, _LONGEST_SPAN) if worthwhile else max(self.span // _SPAN_FACTOR, _SHORT_SPAN)
        )
        return worthwhile

    def _guess(self, room: int) -> Floats:
        """New states on rays from the latest ones, along the shift that best maps these onto known states."""
        latest = self.states.values[:, -_LOOK_BACK * _THIN :]
        shifts = latest[:, -1:] - latest[:, -2 * _THIN : -1]
        variables = len(latest)
        earlier = self.states.find((latest[:, None, :] - shifts[:, :, None]).reshape(variables, -1))
        matches = (earlier.reshape(shifts.shape[1], -1) >= 0).sum(axis=1)
        shift = shifts[:, [np.lexsort((np.abs(shifts).sum(axis=0), -matches))[0]]]
        rays = []
        for step in (shift, -shift):
            tips = latest[:, self.states.find(latest + step) < 0]
            repeats = np.arange(1, min(self.span, room // max(tips.shape[1], 1)) + 1)
            rays.append((tips[:, None, :] + step[:, :, None] * repeats[:, None]).reshape(variables, -1))
        guessed = np.concatenate(rays, axis=1)
        low, high = np.array([[state.low, state.high] for state in self.process.states]).T[:, :, None]
        guessed = guessed[:, np.all((guessed >= low) & (guessed <= high), axis=0)]
        return guessed[:, (self.states.find(guessed) < 0) & ~self._stopped(guessed)]

    def chain(self) -> Chain:
        size = len(self.states)
        log_start, cut = np.full(size, -np.inf), np.zeros(size, dtype=bool)
        log_start[self.starts] = self.start.log_probabilities
        cut[self.frontier] = True
        source, destination, weight = map(np.concatenate, zip(*self.moves, strict=True))
        values, lossy = self.states.values.copy(), self.successors.lossy
        return Chain(self.process.continuous, values, log_start, source, destination, weight, cut, lossy)


def _reached(guesses: Numbering, moves: Moves, roots: int) -> Bools:
    """Which of the guessed states can be reached from the first `roots` of them."""
    destination = guesses.find(moves.values)
    inner = destination >= 0
    network = Network(len(guesses), moves.origin[inner], destination[inner], np.zeros(inner.sum()))
    return network.reachable(np.arange(len(guesses)) < roots)

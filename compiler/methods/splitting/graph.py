"""The importance of a chain that can be listed, from its graph and rates.

The likeliest single path to the target, found by Dijkstra's method in −log probability, bounds the chance of a hit
from below. Sweeps v ← Pv add the other paths. The moves are then drawn mostly in proportion to P(x, y)·v(y), which
serves even where one move is too rare for splitting alone, and the weight window takes up what v has left out.
An infinite chain is cut where, by the same sweeps, a hit by way of the edge is far less likely than any other.
For paths that drift off for good, a drift argument bounds the chance of coming back.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.chains.chain import LOG_NEAR_UNDERFLOW, UNDERFLOW, Chain, StartLaw
from lundberg.compiler.chains.dependence import Part, part_moving, state_indices
from lundberg.compiler.chains.drift.boxes import greatest_size
from lundberg.compiler.chains.drift.exponential import log_return_chances
from lundberg.compiler.chains.exploration import explore_in_stages
from lundberg.compiler.chains.stationary import start_too_narrow, widening_starts
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import FALSE, ZERO, Expr, State, Walk, leaves
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.steered_chain import ListedImportance, PathTiming, SteeredChain
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Process
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.spec import check_deadline

_LIMITS = (2_000, 10_000, 40_000, 150_000)  # states; each list is tried in turn, as most chains need only a short one
_NEGLIGIBLE = math.log(1e-5)  # the share of the value that the edge may cost: far below a usual error bar
_MOST_CELLS = 4_000_000  # of the table of moves
_SWEEP_WORK, _MOST_SWEEPS = 1e9, 50_000  # moves visited in all sweeps, and their number
_ROUND = 40  # sweeps between two rescalings; they cannot overflow
_SETTLED = 0.1  # as many sweeps again, at the present pace, would add at most this to log v
_MOST_UNSTEERED = 0.1  # the share of a move that keeps its own law; more would spread the weights

# The log of v, its sweeps, the share of the value that the edge may cost, and whether that rests on no guess.
_Swept = tuple[Floats, int, float, bool]


@dataclass(frozen=True)
class Steering:
    proposal: SteeredChain
    states: int
    sweeps: int
    neglected: float  # the share of the value that the truncation may lose
    warnings: tuple[str, ...]


def steer(problem: Problem, by_rules: ByRules) -> Steering:
    """Raises `NotApplicable` unless a chain of modest size decides the event, whatever the time."""
    event, deadline = problem.event, problem.budget.deadline
    read = leaves(*event.goals, event.stop or FALSE, event.value or ZERO)
    if len(event.goals) > 1 or event.first > 0 or event.last < math.inf or not all(isinstance(x, State) for x in read):
        raise NotApplicable("the query needs more than the states")
    part = part_moving(problem.process, state_indices(read))
    goal = part.translate(event.goals[0])
    stop = part.translate(event.stop or FALSE)
    for start in widening_starts(part.process, deadline):
        chain, moves, (log_values, sweeps, neglected, bounded) = _listed(part.process, start, goal, stop, deadline)
        log_value, targets = float(log_sum(chain.log_start + log_values)), chain.where(goal)
        if start.log_neglected <= log_value + _NEGLIGIBLE:
            break
    else:
        raise NotApplicable(start_too_narrow(start))
    if log_value < LOG_NEAR_UNDERFLOW and (chain.lossy or chain.faint or start.lossy):
        raise NotApplicable(UNDERFLOW)
    doubt = "" if bounded else "no proof was found that they do not come back"
    values = None
    if event.value is not None:
        value = part.translate(event.value)
        values = np.broadcast_to(evaluate(value, Frame(chain.values)), chain.size).copy()
        if not np.isfinite(values[targets]).all():
            raise NotApplicable("the formula in E(...) is undefined in some states of the target")
        share = neglected + math.exp(start.log_neglected - log_value)
        if not (chain.complete and start.complete) and mean_may_lie_beyond(part.process, chain, value, goal, share):
            doubt = doubt or "the formula in E(...) may be far larger out there"
    table = _table(moves, chain.log_start, targets, log_values, sweeps)
    whole_paths = _whole_paths(by_rules, part, chain, log_values)
    proposal = SteeredChain(*table, targets, log_values, values, whole_paths)
    warning = f"paths end beyond the first {chain.size:,} states, and what that loses is not bounded: {doubt}"
    return Steering(proposal, chain.size, sweeps, neglected, (warning,) if doubt else ())


def mean_may_lie_beyond(
    process: Process, chain: Chain, value: Expr, goal: Expr, share: float, last: float = 0.0
) -> bool:
    """Whether the value may be so large beyond the list that this share of the hits matters for its mean."""
    listed = np.abs(evaluate(value, Frame(chain.values[:, chain.where(goal)], time=last)))
    usual = float(np.fmax.reduce(listed, axis=None, initial=0.0))
    return not greatest_size(process, value, goal, usual, last) * share <= usual * math.exp(_NEGLIGIBLE) < math.inf


def _listed(
    process: Process, start: StartLaw, goal: Expr, stop: Expr, deadline: float
) -> tuple[Chain, Network, _Swept]:
    for chain in explore_in_stages(process, start, apply("or", goal, stop), _LIMITS, deadline):
        if not (targets := chain.where(goal)).any():
            continue
        moves = _normalised(chain.network().without_loops().merged())
        inside = not chain.complete and _target_lies_inside(process, chain, goal)
        returns = log_return_chances(process, chain, goal, stop, deadline) if inside else np.zeros(chain.size)
        if found := _importance(chain, moves, targets, inside, returns, deadline):
            return chain, moves, found
    raise NotApplicable(f"the first {_LIMITS[-1]:,} states of the chain do not decide the event")


def _whole_paths(by_rules: ByRules, part: Part, chain: Chain, log_values: Floats) -> PathTiming | ByRules:
    """Steering leaves out the moves that change no listed state, so it shows whole paths only if there are none."""
    process, moving = by_rules.interpreter.jumps.process, chain.source != chain.destination
    if not process.walks and len(part.kept) == len(process.states) and (chain.continuous or moving.all()):
        outflows = np.bincount(chain.source[moving], chain.weight[moving], chain.size)
        waits = np.divide(1.0, outflows, out=np.zeros(chain.size), where=outflows > 0)
        return PathTiming(chain.values, waits if chain.continuous else np.rint(waits), chain.continuous)
    factors = np.zeros(len(process.states))
    factors[list(part.kept)] = np.random.default_rng(0).random(len(part.kept))
    return replace(
        by_rules, importance=ListedImportance.of(factors, factors[list(part.kept)] @ chain.values, log_values)
    )


def _target_lies_inside(process: Process, chain: Chain, goal: Expr) -> bool:
    """Whether some state has no bound, and the goal cannot hold from halfway to the edge along any such state."""
    ranges = np.array([[state.low, state.high] for state in process.states], dtype=np.float64)
    in_walks = substitute(goal, {State(index): Walk(index) for index in range(len(ranges))})  # only walks have boxes
    start, edge = chain.values[:, chain.log_start.argmax()], chain.values[:, chain.cut]
    for index, side in (endless := np.argwhere(np.isinf(ranges))):
        box = ranges.copy()
        box[index, 1 - side] = (start[index] + (edge[index].max() if side else edge[index].min())) / 2
        if bounds(in_walks, Frame(walks=box[:, :1]), Frame(walks=box[:, 1:]))[1].any():
            return False
    return len(endless) > 0


def _importance(
    chain: Chain, moves: Network, targets: Bools, inside: bool, returns: Floats, deadline: float
) -> _Swept | None:
    """None if the edge may cost too much.

    `returns` bounds the log chance of a hit from each state. Failing that, and if the target lies `inside`, the guess
    is that a path has no better chance from the edge than from the outer half of the list.
    """
    likeliest = _likeliest_paths(moves, targets)
    if chain.complete:
        return *_sweep(moves, targets, likeliest, deadline), 0.0, True
    depths = moves.distances(chain.log_start > -np.inf)
    outer, proved = 2 * depths >= depths[chain.cut].min(), float(returns[chain.cut].max())
    guessing = inside and proved == 0

    def log_share(to_target: Floats, to_edge: Floats, guess: bool = guessing) -> float:
        beyond = float(to_target[outer].max()) if guess else proved
        return beyond + float(log_sum(chain.log_start + to_edge) - log_sum(chain.log_start + to_target))

    to_edge = _likeliest_paths(moves, chain.cut)
    if log_share(likeliest, to_edge) > _NEGLIGIBLE / 2:
        return None
    log_values, sweeps = _sweep(moves, targets, likeliest, deadline)
    reach = np.zeros(chain.size)
    if log_share(log_values, reach, False) > _NEGLIGIBLE and (
        log_share(likeliest, to_edge, False) <= _NEGLIGIBLE / 2 or log_share(log_values, reach) > _NEGLIGIBLE
    ):
        reach = _sweep(moves, chain.cut, to_edge, deadline)[0]
    for guess in (False, guessing):
        if (share := log_share(log_values, reach, guess)) <= _NEGLIGIBLE:
            return log_values, sweeps, math.exp(share), not guess
    return None


def _normalised(moves: Network) -> Network:
    return Network(moves.size, moves.source, moves.destination, moves.log_weight - moves.row_sums()[moves.source])


def _likeliest_paths(moves: Network, targets: Bools) -> Floats:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    ends = (moves.destination.astype(np.int32), moves.source.astype(np.int32))
    costs = csr_array((np.maximum(-moves.log_weight, 1e-300), ends), shape=(moves.size, moves.size))
    return -np.asarray(dijkstra(costs, indices=np.flatnonzero(targets), min_only=True))


def _sweep(moves: Network, targets: Bools, log_values: Floats, deadline: float) -> tuple[Floats, int]:
    """Iterates on v divided by its last value, as v itself may underflow. The result only guides the paths."""
    from scipy.sparse import csr_array

    live = moves.only(log_values[moves.destination] > -np.inf)
    starts = np.searchsorted(live.source, np.arange(live.size + 1))
    most, sweeps = min(_SWEEP_WORK / (len(live.source) + 1), _MOST_SWEEPS), 0
    fixed = (targets | (log_values == -np.inf)) * 1.0
    while sweeps < most:
        check_deadline(deadline)
        entries = np.exp(live.log_weight + log_values[live.destination] - log_values[live.source])
        scaled, growth = csr_array((entries, live.destination, starts), shape=(live.size,) * 2), np.ones(live.size)
        for _ in range(_ROUND):
            growth = scaled @ growth + fixed
        log_values, sweeps = log_values + np.log(growth), sweeps + _ROUND
        if math.log(growth.max()) * sweeps / _ROUND <= _SETTLED:
            return log_values, sweeps
    raise NotApplicable(f"the importance had not settled after {sweeps:,} sweeps")


def _table(
    moves: Network, log_start: Floats, targets: Bools, log_values: Floats, sweeps: int
) -> tuple[AliasTable, Ints, Floats]:
    """The law of each state's move, and each move's destination and log likelihood ratio."""
    size, resting = moves.size, np.flatnonzero(targets | (log_values == -np.inf))
    live, starts = moves.only(log_values[moves.destination] > -np.inf), np.flatnonzero(log_start + log_values > -np.inf)
    source = np.concatenate([live.source, resting, np.full(len(starts), size)])
    order = np.argsort(source, kind="stable")
    source = source[order]
    destination = np.concatenate([live.destination, resting, starts])[order]
    log_chance = np.concatenate([live.log_weight, np.zeros(len(resting)), log_start[starts]])[order]
    column = np.arange(len(source)) - np.searchsorted(source, source)
    shape = size + 1, int(column.max()) + 1
    if math.prod(shape) > _MOST_CELLS:
        raise NotApplicable("some states have too many moves to tabulate")

    def shares(log_weight: Floats) -> Floats:
        return np.exp(_normalised(Network(size + 1, source, destination, log_weight)).log_weight)

    # A few moves keep their own law, so that the interval rests on many small deviations and not on a few rare ones.
    unsteered = min(_MOST_UNSTEERED, 1 / math.sqrt(sweeps))
    gain = np.nan_to_num(log_values, neginf=0.0)[destination]
    chance = (1 - unsteered) * shares(log_chance + gain) + unsteered * shares(log_chance)
    weights, destinations, log_ratios = np.zeros(shape), np.zeros(shape, dtype=np.intp), np.full(shape, -np.inf)
    weights[source, column], destinations[source, column] = chance, destination
    log_ratios[source, column] = log_chance - np.log(np.maximum(chance, 1e-300))
    return AliasTable.from_weights(weights), destinations, log_ratios

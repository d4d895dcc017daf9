"""Learns which draws are worth forcing in each situation.

With the true chance v of the event, a draw z from x has no variance under the law f(z) · E[v(next) | x, z] / v(x).
Trial moves from the pilots' paths measure the mean of v(next) / v(x) in each slot of each law, which is the slot's
*lift*. Most slots have about the same lift, and free draws serve those. The excess of the others is forced. One large
shock, a rare outcome and the many small shifts of a light tail are all found in this way, and each gets its due.

The table is only as good as v. So every slot keeps a small chance, and the weights have the last word.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.splitting.tails import Channel, FarDraws
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.laws.far.forcing import Forcing
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.landscape import Landscapes
from lundberg.runtime.methods.splitting.situations import Situations
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths

_LEVELS, _TIMES = 12, 10  # situations along each; more would leave too few trials in each
_MOST_SLOTS = 4000  # of all the laws; with more, the trials suffice for only one situation
_BELOW = 6.0  # e-folds of importance below the start's, down to which situations are told apart
_BLOCK, _FIRST_BLOCK = 16_384, 256  # trial moves made together; the first few tell how many draws a move makes
_DRAWS_A_TRIAL = 4  # a round of moves that make more has fewer trials
_TRIAL_SHARE = 0.5  # of the trial moves have a draw forced into any slot alike
_TRIAL_POOLED, _MOST_POOLED = 0.6, 0.3  # force what pays overall: in the trials, and in a run after a far draw
_LEAST_TRIALS = 200  # a situation with fewer forces nothing of its own
_COMMON = 0.2  # free draws serve the lift that all but this share of the law exceeds
_MOST_FORCED = 0.9  # so that one draw cannot raise a weight more than tenfold
_SPILL = 0.15  # of a slot's excess goes to each neighbour, as a situation's paths need somewhat different draws
_FEW_SLOTS = 8  # these are outcomes, which have no neighbours
_EVEN_IN_A_LIFE, _MOST_EVEN = 0.5, 0.1  # draws that the run forces into any slot alike; and at most in one move
_LEAST_ROOT = 0.02  # added to that root, so that a situation which the fit underrates is tried too
_DOUBT = 1.5  # a slot whose gain rests on no more trials than this may owe it to their other draws
_SUMS = 5  # of trials, masses, gains, squared gains, and gains over crowds
_MOST_LOG_GAIN = 300.0  # so that sums of squared gains are finite


def leaning(
    proposal: ByRules,
    importance: Landscapes,
    seen: Paths,
    guess: tuple[float, float],
    rounds: Sequence[int],
    rng: Generator,
) -> FarDraws:
    """The far draws for a run. `seen` is weighed by the moves that paths make there, and `guess` is as for `searching`.

    `rounds` are numbers of trials. Each round's trials follow the table of the round before, which takes up every hint
    and so makes them less noisy.
    """
    far, (log_probability, life) = FarDraws.searching(*guess), guess
    forcings: dict[Channel, Forcing] = {}
    if far.on(proposal, forcings) is proposal:
        return far
    situations = Situations(
        importance, np.linspace(log_probability - _BELOW, 0, _LEVELS + 1)[1:-1], _times(proposal, life)
    )
    if sum(forcing.slots for forcing in forcings.values()) > _MOST_SLOTS:
        situations = Situations(importance, np.empty(0), np.empty(0))
    trying = replace(far, share=_TRIAL_SHARE, situations=situations)
    heights = importance.log_value(seen)
    chances = _trial_chances(
        seen.log_weight + heights, situations(Frame(seen.states, seen.walks, seen.time), len(seen))
    )
    for most in rounds:
        sums = _trials(proposal, trying, importance, seen, chances, most, rng)
        pooled = _TRIAL_POOLED / len(sums or [None])
        trying = replace(
            trying, leanings={channel: _table(each, pooled, pooled, 0.0) for channel, each in sums.items()}
        )
    share = min(_EVEN_IN_A_LIFE / life, _MOST_EVEN)
    leanings = {channel: _table(each, 0.0, (share, _MOST_POOLED), _DOUBT) for channel, each in sums.items()}
    return replace(trying, share=share, after_far=_MOST_EVEN, leanings=leanings)


def _times(proposal: ByRules, life: float) -> Floats:
    """Ever closer toward the move that decides most, or toward the horizon."""
    end = proposal.watch.last if proposal.interpreter.flow else proposal.crux
    if end == math.inf:
        return np.empty(0)
    if proposal.interpreter.flow:
        return end * (1 - np.geomspace(1, 1 / (life + 1), _TIMES)[1:])
    return np.unique(end - 0.5 - np.round(np.geomspace(1, max(end, 1), _TIMES)[:-1]))


def _trial_chances(log_masses: Floats, situations: Ints) -> Floats:
    """By mass within a situation. A situation's trials grow only as the root of its mass."""
    masses = np.exp(np.maximum(log_masses - log_masses.max(), -_MOST_LOG_GAIN))
    totals = np.bincount(situations, masses)
    chances = masses * ((np.sqrt(totals / totals.sum()) + _LEAST_ROOT) / np.maximum(totals, 1e-300))[situations]
    return np.asarray(chances / chances.sum())


def _trials(
    proposal: ByRules, far: FarDraws, importance: Landscapes, seen: Paths, chances: Floats, most: int, rng: Generator
) -> dict[Channel, Floats]:
    """Sums over the trials in each row and slot, as `_excess` takes them."""
    forcings: dict[Channel, Forcing] = {}
    interpreter = far.on(proposal, forcings).interpreter
    sums = {channel: np.zeros((_SUMS, len(each.chances), each.slots + 1)) for channel, each in forcings.items()}
    log_scale, trials, draws, size = (seen.log_weight + importance.log_value(seen)).max(), 0, 0, _FIRST_BLOCK
    while size > 0:
        origins = rng.choice(len(seen), size, p=chances)
        paths = seen.take(origins)
        paths.log_weight -= np.log(chances[origins]) + log_scale
        before = importance.log_value(paths)
        fates = interpreter.advance(rng, paths, proposal.watch, 1)
        after = np.select([fates.hit, fates.lost], [0.0, -np.inf], importance.log_value(paths))
        masses, gains = (np.exp(np.minimum(paths.log_weight + log_v, _MOST_LOG_GAIN)) for log_v in (before, after))
        for channel, forcing in forcings.items():
            while forcing.receipts:
                lanes, rows, slots, crowds = forcing.receipts.pop()
                terms = None, masses[lanes], gains[lanes], np.square(gains[lanes]), gains[lanes] / crowds
                for table, term in zip(sums[channel], terms, strict=True):
                    table += np.bincount(rows * table.shape[1] + slots, term, table.size).reshape(table.shape)
                draws += len(lanes)
        trials += size
        size = min(_BLOCK, most - trials, (_DRAWS_A_TRIAL * most - draws) * trials // max(draws, 1))
    return sums


def _table(sums: Floats, least: float, most: float | tuple[float, float], doubt: float) -> Floats:
    """Each row also forces what pays over all situations together, with a chance from `least` to `most`.

    That finds a route which no one situation has trials enough to see. The root keeps a minor one from being drowned.
    """
    pooled = _excess(sums.reshape(_SUMS, -1, 2, sums.shape[-1]).sum(axis=1), doubt)
    shapes = np.sqrt(pooled) / np.maximum(np.sqrt(pooled).sum(axis=1, keepdims=True), 1e-300)
    chances = _excess(sums, doubt) + np.tile(
        shapes * np.clip(pooled.sum(axis=1), least, most)[:, None], (sums.shape[1] // 2, 1)
    )
    return np.asarray(chances / np.maximum(chances.sum(axis=1, keepdims=True) / _MOST_FORCED, 1.0))


def _excess(sums: Floats, doubt: float) -> Floats:
    """(rows, slots): the chances with which to force."""
    counts, masses, gains, squares, gains_a_term = sums
    with np.errstate(all="ignore"):
        lifts = np.nan_to_num(gains / masses)
        trust = np.nan_to_num(np.clip(1 - doubt * squares / gains / gains, 0, 1))
    order = np.argsort(lifts, axis=1)
    below = np.take_along_axis(masses, order, axis=1).cumsum(axis=1)
    common = np.sort(lifts, axis=1)[np.arange(len(lifts)), (below >= _COMMON * below[:, -1:]).argmax(axis=1), None]
    excess = (np.maximum(gains - common * masses, 0.0) * trust)[:, :-1]
    excess /= np.maximum(common * below[:, -1:] + excess.sum(axis=1, keepdims=True), 1e-300)
    if excess.shape[1] > _FEW_SLOTS:
        padded = np.pad(excess, ((0, 0), (1, 1)))
        excess += _SPILL * (padded[:, 2:] + padded[:, :-2] - 2 * excess)
    crowds = gains.sum(axis=1) / np.maximum(gains_a_term.sum(axis=1), 1e-300)
    excess *= (crowds * (counts.sum(axis=1) >= _LEAST_TRIALS))[:, None]
    return np.asarray(excess)

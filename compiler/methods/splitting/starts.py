"""Gives a rare start its due. Splitting copies paths that have come nearer, but cannot change how they began.

The best law for the start x is f(x) · v(x), with v the chance of the event from x. Trial starts, each followed for one
move, measure how that law shares out among the slots of each draw, and the draws are then forced in those shares: the
cross-entropy method. While the trials' weights are very uneven they are flattened by a power, so that a round goes
only as far as its evidence. The draws are forced independently, so the trials stay uneven, and a warning follows, if
the event needs many of them in a narrow relation to each other.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from numpy.random import Generator

from lundberg.compiler.chains.long_run import TOLERABLE
from lundberg.compiler.chains.stationary import origins_of, undrawn_law
from lundberg.compiler.methods.splitting.tails import Channel, FarDraws, parts_of, reaches_far
from lundberg.compiler.plan import Finding
from lundberg.runtime.laws.far.forcing import Forcing
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.anchors import Anchored
from lundberg.runtime.methods.splitting.landscape import Landscapes
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import effective_size, log_sum
from lundberg.runtime.paths.origins import Opening, RaisedStart
from lundberg.runtime.process import Drawing

_LISTED: Channel = (-3, 0)  # the choice among stationary starts; no drawing has a negative key
_COMES_UP = 1e-3  # a listed start that is likelier than this needs no help
_MARGIN = 7.0  # starts that are this many e-folds rarer than the event cannot change its value
_MOST_PARTS = 48  # forced draws; the noise of more shares would outweigh their use
_SEARCH, _MOST_SEARCH = 1.5, 0.6  # draws that a first pilot forces into any slot alike, in all and of each
_PILOT_EVEN, _RUN_EVEN = 0.4, 0.05  # the same in all, for a later pilot and for the run
_TRIALS, _CELLS, _FEWEST_TRIALS = 16_384, 1 << 21, 2048  # in a round, which holds at most so many numbers
_ROUNDS = 12  # a cap only: each flattened round gains some e-folds
_EVIDENCE = 0.05  # the effective share of the trials on which a round rests
_TRUSTED = 0.005  # with a smaller one at the end, the shares may have missed where the mass lies
_POWERS = np.geomspace(1, 1e-3, 31)
_MOST_FORCED = 0.97  # so that a weight stays bounded
_SPILL = 0.1  # of a slot's share goes to each neighbour, as v is only a fit
_FEW_SLOTS = 8  # these are outcomes, which have no neighbours
_NOISE = 3.0  # a draw stays free if the event changes its shares by less than this many times their noise


@dataclass(frozen=True)
class FarStarts:
    """For an event of about that probability. `even` draws are forced into any slot alike, the rest by `shares`."""

    log_probability: float
    even: float = _SEARCH
    shares: Mapping[Channel, Floats] = field(default_factory=dict)
    log_mean: float | None = None  # of weight × importance, if it has been measured
    evidence: float = 1.0  # the effective share of the last trials

    def on(self, proposal: ByRules, audited: dict[Channel, Forcing] | None = None) -> ByRules:
        """If `audited` is given, it gets each forcing, and they keep receipts."""
        if not has_rare_starts(proposal):
            return proposal
        origins = origins_of(proposal.interpreter.jumps.process, self._log_negligible)
        forced = _forced(origins.opening)
        parts = parts_of(forced) + (listed := origins.probabilities.min() < _COMES_UP)
        each = min(self.even / max(parts, 1), _MOST_SEARCH)
        if origins.opening and forced:
            far = FarDraws.searching(self.log_probability, 1.0)
            made = replace(far, leanings=self.shares).alike(forced, each, audited)
            opening = replace(origins.opening, drawers={**origins.opening.drawers, **made}, weighed=frozenset(made))
            origins = replace(origins, opening=opening)
        if listed:
            slots = np.unique(np.floor(np.log(origins.probabilities)), return_inverse=True)[1]
            chances = each / (slots.max() + 1) + (1 - each) * self.shares.get(_LISTED, np.zeros(slots.max() + 1))
            forcing = Forcing(np.tile(chances, (2, 1)), receipts=None if audited is None else [])
            origins = replace(origins, raised=RaisedStart(forcing, slots))
            if audited is not None:
                audited[_LISTED] = forcing
        proposal = replace(proposal, interpreter=replace(proposal.interpreter, start=origins))
        if proposal.importance and self.log_mean is not None:
            return replace(proposal, importance=Anchored(proposal.importance, self.log_mean))
        return proposal

    def findings(self, proposal: ByRules) -> tuple[Finding, ...]:
        opening, name = proposal.interpreter.start.opening, "rare starts"
        left = [d for d in opening.rule.drawings if reaches_far(d) and d not in _forced(opening)] if opening else []
        if left and self.log_probability < math.log(_COMES_UP):
            detail = f"the start on line {left[0].site[0]} has too many draws for splitting to force"
        elif self.evidence < _TRUSTED:
            detail = "no law was found for the random starts that suits the event, which a rare start may carry"
        elif undrawn_law(proposal.interpreter.jumps.process, self._log_negligible).log_neglected > self.log_probability:
            detail = "the stationary start is cut off at a mass that is larger than the event's"
        else:
            return ()
        return (Finding(name, "unknown", detail),)

    @property
    def _log_negligible(self) -> float:
        return TOLERABLE if self.even == _SEARCH else min(TOLERABLE, self.log_probability - _MARGIN)


def has_rare_starts(proposal: ByRules) -> bool:
    origins = proposal.interpreter.start
    return origins.opening is not None or bool(origins.probabilities.min() < _COMES_UP)


def for_a_pilot(proposal: ByRules, importance: Landscapes, log_probability: float, rng: Generator) -> ByRules:
    if not importance.landscapes:
        return FarStarts(log_probability).on(proposal)
    return replace(learnt_starts(proposal, importance, log_probability, rng), even=_PILOT_EVEN).on(proposal)


def learnt_starts(proposal: ByRules, importance: Landscapes, log_probability: float, rng: Generator) -> FarStarts:
    far = FarStarts(log_probability, _RUN_EVEN)
    if not has_rare_starts(proposal):
        return far
    far, settled = replace(far, even=2 * _MOST_SEARCH), False
    for _ in range(_ROUNDS):
        forcings: dict[Channel, Forcing] = {}
        own, log_gains = _trials(far.on(proposal, forcings), importance, rng)
        if log_gains.max() == -np.inf:
            return replace(far, evidence=0.0)
        power = next((p for p in _POWERS if _effective(p * log_gains) >= _EVIDENCE), _POWERS[-1])
        shares = {channel: _shares(forcing, own, log_gains, power) for channel, forcing in forcings.items()}
        log_mean = float(log_sum(log_gains)) - math.log(len(log_gains))
        far = FarStarts(log_probability, _PILOT_EVEN / 2, shares, log_mean, _effective(log_gains))
        if settled and power == 1:
            break
        settled = power == 1
    return replace(far, even=_RUN_EVEN)


def _forced(opening: Opening | None) -> list[Drawing]:
    """As many whole declarations as there is room for, the smallest first: those are the common factors."""
    able = [drawing for drawing in opening.rule.drawings if reaches_far(drawing)] if opening else []
    chosen: list[Drawing] = []
    for group in sorted((list(group) for _, group in groupby(able, lambda drawing: drawing.site)), key=parts_of):
        if parts_of(chosen + group) <= _MOST_PARTS:
            chosen += group
    return chosen


def _trials(proposal: ByRules, importance: Landscapes, rng: Generator) -> tuple[Floats, Floats]:
    """The log weights of the starts, and the logs of weight × importance after a move."""
    count = int(np.clip(_CELLS // proposal.start(rng, 0).width, _FEWEST_TRIALS, _TRIALS))
    paths = proposal.start(rng, count)
    own = paths.log_weight.copy()
    fates = proposal.interpreter.advance(rng, paths, proposal.watch, 1)
    return own, paths.log_weight + np.select([fates.hit, fates.lost], [0.0, -np.inf], importance.log_value(paths))


def _shares(forcing: Forcing, own: Floats, log_gains: Floats, power: float) -> Floats:
    """The chances with which to force the draw into each slot."""
    receipts = forcing.receipts or []

    def by_slot(log_weights: Floats) -> Floats:
        weights, totals = np.exp(log_weights - log_weights.max()), np.zeros(forcing.slots + 1)
        for receipt in receipts:
            totals += np.bincount(receipt.slots, weights[receipt.lanes], forcing.slots + 1)
        return totals / max(float(totals.sum()), 1e-300)

    wanted, usual = by_slot(power * log_gains), by_slot(own)
    noise = np.count_nonzero(wanted) / (len(own) * _effective(power * log_gains))
    if power == 1 and np.square(np.sqrt(wanted) - np.sqrt(usual)).sum() < _NOISE * noise / 4:
        return np.zeros(forcing.slots)
    shares = wanted[:-1]
    if forcing.slots > _FEW_SLOTS:
        shares = np.convolve(shares, [_SPILL, 1 - 2 * _SPILL, _SPILL], "same")
    return np.asarray(_MOST_FORCED * shares)


def _effective(log_weights: Floats) -> float:
    """The effective sample size, as a share of the sample."""
    return effective_size(log_weights) / len(log_weights)

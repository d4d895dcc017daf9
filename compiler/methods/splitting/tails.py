"""Gives a proposal far draws wherever a law allows them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.laws.catalogue import FAMILIES, draw_shape
from lundberg.compiler.laws.drawers import drawer
from lundberg.compiler.laws.starts import sample_of_starts
from lundberg.runtime.formulas.expr import ONE, ZERO, Draw, Expr, State, uses
from lundberg.runtime.laws.arguments import argument_leaves, argument_shape, law_leaves
from lundberg.runtime.laws.curves.curve import DensityBase, NamedBase
from lundberg.runtime.laws.drawers import CompoundDrawer, Drawer, NamedDrawer, RowDrawer
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.far.draws import Depths, FarDatum, FarDrawer, has_quantiles
from lundberg.runtime.laws.far.forcing import Forcing
from lundberg.runtime.laws.far.outcomes import AlongRays, FarCount, RaisedChoice, RaisedRow
from lundberg.runtime.laws.far.vectors import FarVector
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.situations import Situations
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.drift import stacked
from lundberg.runtime.paths.watch import STOP
from lundberg.runtime.process import Compound, Density, Drawing, Named, Row

Channel = tuple[int, int]  # a drawing's key, and which of its independent parts

_WAIT = Drawing(-1, Named("Exponential", (ONE,)), (1, 1))
_SLOTS = 80  # of a law with two tails; the depths in one then differ by about an eighth
_RARE = 4.0  # minus the log of a probability that needs no far draws
_DEEPER, _DEEPEST = 16.0, 600.0  # the margin past the depth at which one draw in a path's life would do
_PER_RARITY, _MOST_SHARE = 0.7, 0.3  # far draws in a pilot path's life for each e-fold of rarity, and in one move
_NEIGHBOURS = 3  # the draws after a far one that are forced more often
_AFTER_FAR = 0.5  # the chance that a pilot forces one of those


@dataclass(frozen=True)
class FarDraws:
    """`share` of the moves have a draw forced into any slot alike. The other draws follow the `leanings`, if any."""

    share: float
    after_far: float  # the same, for the draws that follow a far one in its move
    deepest: float
    situations: Situations | None = None
    leanings: Mapping[Channel, Floats] = field(default_factory=dict)  # the chances of a `Forcing`

    @staticmethod
    def searching(log_probability: float, life: float) -> FarDraws:
        """For an event of about that probability, whose paths take about `life` moves."""
        rarity = -log_probability
        share = 0.0 if rarity < _RARE else min(_PER_RARITY * rarity / life, _MOST_SHARE)
        return FarDraws(share, _AFTER_FAR, min(rarity + math.log(life) + _DEEPER, _DEEPEST))

    def on(self, proposal: ByRules, audited: dict[Channel, Forcing] | None = None) -> ByRules:
        """If `audited` is given, it gets each forcing, and they keep receipts."""
        jumps, waits = proposal.interpreter.jumps, _drifts_toward_target(proposal)
        stages = [[[d for d in rule.drawings if reaches_far(d)] for rule in stage] for stage in jumps.process.stages]
        in_a_move = waits + sum(max(map(parts_of, stage), default=0) for stage in stages)
        if not in_a_move or not self.share:
            return proposal
        maker = _Maker(self, audited, in_a_move)
        far = {key: made for stage in stages for rule in stage for key, made in maker.drawers(rule).items()}
        interpreter = replace(
            proposal.interpreter,
            jumps=replace(jumps, drawers={**jumps.drawers, **far}, weighed=frozenset(far), situation=self.situations),
            far_waits=maker.drawer(_WAIT) if waits else None,
            independent=proposal.interpreter.independent and self.situations is None,
        )
        return replace(proposal, interpreter=interpreter)

    def alike(
        self, drawings: Sequence[Drawing], each: float, audited: dict[Channel, Forcing] | None
    ) -> dict[int, Drawer]:
        """Far drawers that force each part with the chance `each`, whatever the others draw."""
        maker = _Maker(replace(self, share=each, after_far=each), audited, 1)
        return {drawing.key: maker.drawer(drawing) for drawing in drawings}


def reaches_far(drawing: Drawing) -> bool:
    match law := drawing.law:
        case Compound():
            return any(map(reaches_far, law.drawings))
        case Row():
            return True
        case Density():
            return not law_leaves(law)
    family = FAMILIES[law.family]
    if law.family == "StudentT":
        return not argument_leaves(law.arguments[0])
    if law.family in ("Discrete", "MvNormal", "MvStudentT") or has_quantiles(family):
        return True
    if isinstance(family, ScalarFamily):
        return family.whole or not law_leaves(law)
    return law.family == "Empirical" and not law_leaves(law)


def parts_of(drawings: Sequence[Drawing]) -> int:
    """The number of independent parts that may be forced."""
    laws = [drawing.law for drawing in drawings]
    return sum(draw_shape(law)[0] if isinstance(law, Named) and law.family.startswith("Mv") else 1 for law in laws)


def _drifts_toward_target(proposal: ByRules) -> bool:
    """Whether a long wait for the next jump may be the large draw. A drift that states steer is taken to."""
    process = proposal.interpreter.jumps.process
    drifts = process.drift
    if any(uses(drift, State) for drift in drifts):
        return True
    velocity = stacked(drifts, sample_of_starts(process, 1), 1)
    pieces = zip(proposal.watch.pieces, proposal.watch.roles, strict=True)
    return any((piece.normals[:, :-1] @ velocity > 0).any() for piece, role in pieces if role != STOP)


@dataclass(frozen=True)
class _Maker:
    far: FarDraws
    audited: dict[Channel, Forcing] | None
    parts: int  # that divide the share of a move
    crowd: Expr = ONE
    earlier: tuple[Expr, ...] = ()  # the log ratios of the last few draws

    def drawers(self, drawings: Sequence[Drawing]) -> dict[int, Drawer]:
        made, maker = {}, self
        for drawing in drawings:
            made[drawing.key] = maker.drawer(drawing)
            maker = replace(maker, earlier=(*maker.earlier, Draw(drawing.key, -1))[-_NEIGHBOURS:])
        return made

    def drawer(self, drawing: Drawing) -> Drawer:
        deepest = self.far.deepest

        def forcing(slots: int = _SLOTS, part: int = 0) -> Forcing:
            return self._forcing((drawing.key, part), slots)

        match drawing.law, drawer(drawing):
            case Compound() as law, CompoundDrawer() as plain:
                return self._sum(law, plain)
            case Row() as row, RowDrawer() as plain_row:
                return RaisedRow.of(plain_row, forcing(int((row.matrix.values > 0).sum(axis=1).max())))
            case Density() as density, sampler:
                return AlongRays.of(sampler, DensityBase(density), forcing(), deepest)
            case Named("Bernoulli" | "Discrete", arguments), NamedDrawer() as named:
                return RaisedChoice(named, forcing((*argument_shape(arguments[-1]), 2)[0]))
            case Named("Empirical"), NamedDrawer(constant=tuple((data,))):
                rows = data.reshape(len(data), -1)
                return FarDatum(rows[np.argsort(rows.sum(axis=1))].T, Depths(forcing(), deepest))
            case Named("MvNormal" | "MvStudentT" as name) as law, NamedDrawer() as named:
                normals = tuple(Depths(forcing(part=part), deepest) for part in range(draw_shape(law)[0]))
                return FarVector(named, normals, Depths(forcing(part=-1), deepest) if name == "MvStudentT" else None)
            case _, NamedDrawer(family) as named if has_quantiles(family):
                return FarDrawer(named, Depths(forcing(), deepest))
            case _, NamedDrawer(ScalarFamily() as family) as named if family.whole:
                return FarCount(named, family, forcing(), deepest)
            case _, NamedDrawer(ScalarFamily() as family, constant=tuple(values)) as named:
                return AlongRays.of(named, NamedBase(family, tuple(x.item() for x in values)), forcing(), deepest)
        raise AssertionError("each law that reaches far has its kind of drawer")

    def _sum(self, law: Compound, plain: CompoundDrawer) -> Drawer:
        """The terms' ratios add up as one more component."""
        terms = list(filter(reaches_far, law.drawings))
        crowd = apply("mul", self.crowd, apply("max", law.count, ONE))
        drawers = dict(plain.drawers) | replace(self, parts=self.parts * parts_of(terms), crowd=crowd).drawers(terms)
        log_ratio = apply("add", *(Draw(term.key, -1) for term in terms))
        return replace(plain, drawers=tuple(drawers.items()), size=(*law.size, log_ratio))

    def _forcing(self, channel: Channel, slots: int) -> Forcing:
        far, situations = self.far, len(self.far.situations) if self.far.situations else 1
        shares = far.share / self.parts, far.after_far / min(self.parts, _NEIGHBOURS)
        even = np.tile(shares, situations)[:, None]
        chances = even / slots + (1 - even) * far.leanings.get(channel, np.zeros(slots))
        forcing = Forcing(chances, apply("add", ZERO, *self.earlier), self.crowd)
        return forcing if self.audited is None else self.audited.setdefault(channel, replace(forcing, receipts=[]))

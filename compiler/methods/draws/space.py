"""Writes a problem as a set of points, with a margin that says how near any point is to it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.compiler.algebra import apply, linear_form, substitute
from lundberg.compiler.chains.stationary import origins_of
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.drawers import drawer
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.singular import singular_points
from lundberg.compiler.targets.distance import gaps_of, margin_of
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Expr, Leaf, Op, State, Walk, nodes
from lundberg.runtime.laws.arguments import argument_leaves, argument_values
from lundberg.runtime.laws.drawers import Drawer, NamedDrawer
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.laws.scores import EllipticalMap, score_map
from lundberg.runtime.methods.draws.replay import Replay
from lundberg.runtime.methods.draws.scored import ScoredDrawer, ScoredFamily, ScoredJumps, is_a_choice
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.variates import normals
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.process import Compound, Named, Process, Row, Rule
from lundberg.runtime.spec import check_deadline

Reading = tuple[Floats, Bools]  # margins and hits

MOST_SCORES = 2000  # of a path, and so its steps too; the pilots' work grows as their square
_CELLS = 1 << 18  # scores that are run together: enough to hide Python's overhead, in little memory
_LEAST_LANES = 2048  # however long the paths, as each step costs the same calls
_TREND_STEPS, _TREND_TERMS = 5, 3  # a trend takes a term for every so many steps, up to a parabola
_USUAL = 256  # paths from which the margins take their units


def replay_of(problem: Problem, watch: Watch) -> Replay:
    """Raises `NotApplicable` unless a path has a bounded number of draws."""
    process, origins = problem.process, origins_of(problem.process)
    opening = _scored(replace(process, stages=((origins.opening.rule,),))) if origins.opening else None
    found = Replay(origins, opening, _scored(process), problem.event, math.floor(watch.last), watch.walk_scales)
    if not found.dimension:
        raise NotApplicable("nothing is drawn")
    if max(found.dimension, found.steps) > MOST_SCORES:
        raise NotApplicable(f"a path has more than {MOST_SCORES:,} draws or steps")
    return found


def _scored(process: Process) -> ScoredJumps:
    drawers, row = dict[int, Drawer](), len(process.walks) + sum(map(is_a_choice, process.stages))
    for drawing in (drawing for rule in process.rules for drawing in rule.drawings):
        if (law := score_map(own := drawer(drawing))) is None:
            kind = drawing.law.family if isinstance(drawing.law, Named) else "a density that varies"
            name = "Compound" if isinstance(drawing.law, Compound) else kind
            raise NotApplicable(f"{name} on line {drawing.site[0]} is no function of a fixed number of normals")
        if isinstance(own, NamedDrawer) and isinstance(own.family, ScalarFamily):
            family = ScoredFamily(own.family, checked=own.constant is not None)
            drawers[drawing.key] = NamedDrawer(family, (Walk(row), *own.arguments), own.site, None)
        else:
            drawers[drawing.key] = ScoredDrawer(law, row)
        row += law.width
    return ScoredJumps(process, drawers, width=row - len(process.walks))


def is_discrete(process: Process) -> bool:
    """Whether no draw has a density. A shift suits such draws badly, as the weight varies within each outcome."""
    opening = opening_rule(process)
    rules = [rule for stage in (*process.stages, (opening,) if opening else ()) for rule in stage]
    laws = (drawing.law for rule in rules for drawing in rule.drawings)
    families = (FAMILIES[law.family] if isinstance(law, Named) else law for law in laws)
    return all(isinstance(own, Row | ListedFamily) or (isinstance(own, ScalarFamily) and own.whole) for own in families)


def lanes_for(dimension: int) -> int:
    return max(_CELLS // dimension, _LEAST_LANES)


@dataclass(frozen=True)
class Space:
    replay: Replay
    margins: tuple[Expr, ...]
    deadline: float

    @staticmethod
    def of(replay: Replay, rng: Generator, deadline: float) -> "Space":
        """Each comparison's unit is its spread at the horizon. A fault on a usual path is the model's."""
        if replay.opening:
            replay.origins.draw(rng, _USUAL)  # which checks the starts against their ranges
        usual = replay.run(normals(rng, replay.dimension, _USUAL))
        if usual.fault:
            raise usual.fault
        ends = Frame(usual.paths.states, usual.paths.walks, usual.paths.time)
        goals = list(map(_mode_by_mode, replay.event.goals))
        units = {gap: _spread(evaluate(gap, ends)) for goal in goals for gap in gaps_of(goal)}
        return Space(replay, tuple(margin_of(goal, units) for goal in goals), deadline)

    @property
    def dimension(self) -> int:
        return self.replay.dimension

    def read(self, points: Floats) -> Reading:
        return self._read(lambda lanes: points[:, lanes], points.shape[1:])

    def read_around(self, points: Floats, steps: Floats) -> Reading:
        """(points, steps): at each point plus each step."""
        return self._read(lambda lanes: points[:, lanes, None] + steps[:, None], (points.shape[1], steps.shape[1]))

    def read_along(self, origins: Floats, headings: Floats, lengths: Floats) -> Reading:
        """(rays, lengths): at each of a ray's lengths."""
        return self._read(
            lambda lanes: origins[:, lanes, None] + headings[:, lanes, None] * lengths[lanes], lengths.shape
        )

    def _read(self, points_of: Callable[[slice], Floats], shape: tuple[int, ...]) -> Reading:
        """The points are made a few rows at a time, as all together could fill the memory."""
        margins, hits = np.empty(shape), np.empty(shape, bool)
        size = max(lanes_for(self.dimension) // math.prod(shape[1:]), 1)
        for rows in (slice(first, first + size) for first in range(0, shape[0], size)):
            check_deadline(self.deadline)
            found = self.replay.run(points_of(rows).reshape(self.dimension, -1), self.margins)
            margins[rows], hits[rows] = found.margin.reshape(-1, *shape[1:]), found.hit.reshape(-1, *shape[1:])
        return margins, hits

    def folded(self, points: Floats) -> Floats:
        """Their images whose mirrored scores are positive."""
        return np.where(np.isin(np.arange(len(points)), self.replay.mirrored)[:, None], np.abs(points), points)

    def heights(self, points: Floats) -> Floats:
        """The margins, with all hits above every level."""
        margins, hits = self.read(points)
        return np.where(hits, np.inf, np.minimum(margins, 0))

    @cached_property
    def trends(self) -> Floats:
        """For each draw of a step, polynomials in time. With few steps, the constant over all draws."""
        replay = self.replay
        if replay.steps < _TREND_STEPS or not replay.jumps.width:
            return np.full((1, self.dimension), self.dimension**-0.5)
        powers = np.vander(np.linspace(-1, 1, replay.steps), min(replay.steps // _TREND_STEPS, _TREND_TERMS))
        return np.pad(np.kron(np.linalg.qr(powers)[0].T, np.eye(replay.jumps.width)), ((0, 0), (replay.lead, 0)))

    def directions(self) -> Floats:
        """Unit vectors along which one drawn value rises fastest: the axes, and those of correlated vectors."""
        return np.hstack([np.eye(self.dimension), *self._correlated()])

    def slits(self) -> Iterator[tuple[int, float]]:
        """Each coordinate at which a formula has a pole or a window, with the score of that."""
        for jumps, offsets in self._parts():
            formulas = _formulas(jumps.process)
            if jumps is self.replay.opening:
                formulas += self._read_from_starts(jumps.process.rules[0])
            for key, point, _ in set(singular_points(formulas)):
                match jumps.drawers.get(key):
                    case NamedDrawer(ScoredFamily(base), (Walk(row), *given)) if not argument_leaves(tuple(given)):
                        arguments = [argument_values(argument, Frame()) for argument in given]
                        with np.errstate(all="ignore"):
                            score = NamedMargin(base).score(np.array([point]), arguments).item()
                        yield from ((offset + row, score) for offset in offsets if not base.whole)

    def _read_from_starts(self, opening: Rule) -> list[Expr]:
        """The goals and the steps' formulas, with the starts in place of their variables."""
        starts: dict[Leaf, Expr] = {State(change.index, whole=False): change.value for change in opening.states}
        starts |= {Walk(change.index): change.value for change in opening.increments}
        return [substitute(own, starts) for own in (*self.replay.event.goals, *_formulas(self.replay.jumps.process))]

    def _correlated(self) -> Iterator[Floats]:
        for jumps, offsets in self._parts():
            for own in jumps.drawers.values():
                if isinstance(own, ScoredDrawer) and isinstance(own.law, EllipticalMap) and own.law.root is not None:
                    rows = own.law.root[np.count_nonzero(own.law.root, axis=1) > 1]
                    for offset in offsets:
                        block = np.zeros((self.dimension, len(rows)))
                        block[offset + own.first :][: rows.shape[1]] = rows.T / np.linalg.norm(rows, axis=1)
                        yield block

    def _parts(self) -> Iterator[tuple[ScoredJumps, list[int]]]:
        """The start and the step, with what turns a score's row in a frame into its coordinate, at each time."""
        replay, walks = self.replay, len(self.replay.origins.walks)
        if replay.opening:
            yield replay.opening, [replay.lead - replay.opening.width - walks]
        yield replay.jumps, [replay.lead + step * replay.jumps.width - walks for step in range(replay.steps)]


def _formulas(process: Process) -> list[Expr]:
    laws = [formula for rule in process.rules for own in rule.drawings for formula in law_formulas(own.law)]
    return laws + [formula for rule in process.rules for formula in rule.updates]


def _mode_by_mode(condition: Expr) -> Expr:
    """Compares each operand of a `min` or `max` by itself, as in their own units one mode could hide another."""
    match condition:
        case Op("and" | "or" | "not" as name, operands):
            return Op(name, tuple(map(_mode_by_mode, operands)))
        case Op("lt" | "le" as name, (Op("min" | "max" as kind, modes), high)):
            return _mode_by_mode(Op("or" if kind == "min" else "and", tuple(Op(name, (x, high)) for x in modes)))
        case Op("lt" | "le" as name, (low, Op("min" | "max" as kind, modes))):
            return _mode_by_mode(Op("or" if kind == "max" else "and", tuple(Op(name, (low, x)) for x in modes)))
        case Op("lt" | "le" as name, (low, high)) if any(map(_is_an_extreme, nodes(condition))):
            rest, terms = linear_form(apply("sub", high, low), lambda part: any(map(_is_an_extreme, nodes(part))))
            match list(terms.items()):
                case [(extreme, Const(slope))] if _is_an_extreme(extreme):
                    bound = apply("div", apply("neg", rest), terms[extreme])
                    return _mode_by_mode(Op(name, (bound, extreme) if slope > 0 else (extreme, bound)))
    return condition


def _is_an_extreme(formula: Expr) -> bool:
    return isinstance(formula, Op) and formula.name in ("min", "max")


def _spread(gaps: Floats) -> float:
    """Between the quartiles, or failing that whatever size the gaps have."""
    finite = np.sort(gaps[np.isfinite(gaps)])
    if not len(finite):
        return 1.0
    sizes = finite[3 * len(finite) // 4] - finite[len(finite) // 4], finite[-1] - finite[0], abs(finite[0])
    return next((float(size) for size in sizes if size > 1e-300), 1.0)

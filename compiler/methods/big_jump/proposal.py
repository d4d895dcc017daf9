"""Puts the big-jump proposal together from the ways into the target and the guides of their faces."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.walkers import walker_for
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.methods.big_jump.chances import Stream
from lundberg.compiler.methods.big_jump.grades import Grades
from lundberg.compiler.methods.big_jump.guides import Guide, bank_size, bulk_along, line_of, stream_of
from lundberg.compiler.methods.big_jump.routes import Side, Way, ways_of
from lundberg.compiler.methods.big_jump.skeleton import Handles, Skeleton
from lundberg.compiler.methods.tilt.proposals import start_for
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.methods.big_jump.forcing import Channel
from lundberg.runtime.methods.big_jump.mixture import BigJump, Tilting
from lundberg.runtime.methods.big_jump.outlook import Face, Outlook
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.walker import Walker
from lundberg.runtime.spec import check_deadline

_MOST_CHANNELS = 400  # each has tables to build, and is read at every stride
_SELDOM = 1.0  # a source with higher odds than these at the start draws too seldom, and is made more frequent
_MOST_BOOST = 8.0  # times the boost at the start
_MOST_FORCED = 0.5  # shocks in one move
_NOISY = 1.0  # moderate shocks are graded if they give the log chance more variance than this
_GRADED = 3.0  # up to this many local scales
_FINE_STEP, _ROUGH_STEP = 0.1, 0.2  # of a table's grid; sums on it cost the square of its points
_FEW_SIDES = 8  # with more planes, fine tables for all would take too long
_GRADED_PARTS = 5  # grades end within one such part of the distance; larger shocks are left to forcing
_BOOST_SLACK = 1.01  # a boost that overshoots by less needs no search
_BISECTIONS = 24  # a boost only steers, so seven digits are plenty


@dataclass(frozen=True)
class Approach:
    """A side with its guide, and by source the shocks that are forced toward it."""

    side: Side
    guide: Guide
    streams: dict[int, Stream]

    @cached_property
    def odds(self) -> dict[int, Floats]:
        return {source: self.guide.odds(stream) for source, stream in self.streams.items()}


class Design:
    """`age` is the time from which paths will use it, so its tables are laid round where the drift has led by then."""

    def __init__(self, problem: Problem, normals: Floats, age: float = 0.0) -> None:
        self.problem, self.kernel, self.normals, self.age = problem, problem.kernel, normals, age
        self.skeleton = Skeleton(problem.kernel, normals, problem.event.last)

    @cached_property
    def light(self) -> Kernel:
        return self.skeleton.light_kernel(Handles((), {}))

    @cached_property
    def drift(self) -> Floats:
        """The walks' mean change, in which a shock without a mean counts as 0."""
        drift = self.light.mean.copy()
        for shock in self.skeleton.shocks:
            mean = shock.term.atom.moments.mean
            drift += shock.rate * shock.term.loading @ np.where(np.isfinite(mean), mean - shock.centre, 0.0)
        return np.where(np.isfinite(drift), drift, 0.0)

    @cached_property
    def ways(self) -> list[Way]:
        return ways_of(self.problem, self.skeleton, self.drift)

    @cached_property
    def sides(self) -> list[Side]:
        return list(dict.fromkeys(side for way in self.ways for leg in way for side in leg))

    @cached_property
    def approaches(self) -> dict[Side, Approach]:
        sides = self.sides
        if sum(len(side.sources) for side in sides) > _MOST_CHANNELS:
            raise NotApplicable(f"heavy-tailed laws and planes of the target make more than {_MOST_CHANNELS} pairs")
        return {side: self._approach(side, _FINE_STEP if len(sides) <= _FEW_SIDES else _ROUGH_STEP) for side in sides}

    @property
    def terms(self) -> float:
        """Draws of shocks in a move, on average."""
        return sum(shock.rate for shock in self.skeleton.shocks) / self.kernel.pace

    def speed(self, side: Side) -> float:
        return float(side.normal @ self.drift) + side.slope

    def tail(self, side: Side) -> Tail:
        return worst(self.skeleton.shocks[source].tail(side.normal) for source in side.sources)

    def log_chance(self, way: Way) -> float:
        guides = ([self.approaches[side].guide for side in leg] for leg in way)
        return sum(min(float(guide.chances.logs.take(guide.start)) for guide in leg) for leg in guides)

    @property
    def log_likeliest(self) -> float:
        return max(map(self.log_chance, self.ways))

    def proposal(self, thinning: float) -> BigJump:
        shocks, kernel, graded = self.skeleton.shocks, self.kernel, self._moderate_grades() | self._split_grades()
        approaches = [self._above(approach, graded) for approach in self.approaches.values()]
        counted = sorted({s for a in approaches for s, odds in a.odds.items() if odds[a.guide.start] > _SELDOM})
        handles = Handles(tuple(counted), graded)
        cumulant = Cumulant(self.skeleton.light_kernel(handles))
        thetas, numbers, pulls = self._tilts(approaches, handles, cumulant)
        tilts = cumulant.at(thetas)
        usable = np.isfinite(tilts.value)
        tilts, renumbered = tilts.take(np.flatnonzero(usable)), np.where(usable, np.cumsum(usable) - 1, 0)
        faces = tuple(
            Face(
                a.side.plane(kernel.origin),
                a.side.goal,
                a.guide.chances,
                a.side.deadlines,
                renumbered[number],
                pull,
                a.guide.strides(list(a.streams.values())),
            )
            for a, number, pull in zip(approaches, numbers, pulls, strict=True)
        )
        places = {a.side: place for place, a in enumerate(approaches)}
        routes = tuple(tuple(tuple(places[side] for side in leg) for leg in way) for way in self.ways)
        return BigJump(
            walker=self._walker(tilts),
            layout=self.skeleton.layout(tilts.theta, handles),
            sources=tuple(s.source(tilts.theta[:, : kernel.dimension], graded.get(n)) for n, s in enumerate(shocks)),
            channels=tuple(self._channels(source, faces, approaches) for source in range(len(shocks))),
            tilting=Tilting(np.ascontiguousarray(tilts.theta.T), tilts.value, handles.counted),
            outlook=Outlook(faces, routes, np.ascontiguousarray(tilts.log_right.T), kernel.pace),
            watch=self.problem.kernel_watch,
            beginning=start_for(self.problem, np.zeros(kernel.graph.states)),
            patience=max(*(approach.guide.life for approach in self._likeliest()), 1 / kernel.pace),
            thinning=thinning,
            terms=self.terms,
        )

    def _approach(self, side: Side, step: float) -> Approach:
        check_deadline(self.problem.budget.deadline)
        if (tail := self.light.table.tail(side.normal)).heavy:
            raise NotApplicable(f"the count of a compound has a heavy tail ({tail.law}), which cannot be forced")
        shocks = self.skeleton.shocks
        # Shocks that are heavy this way but miss the leg's other planes belong to other routes.
        streams = {
            source: stream_of(shock, side.normal)
            for source, shock in enumerate(shocks)
            if source in side.sources or (shock.direction(side.normal).any() and not shock.tail(side.normal).heavy)
        }
        bulk = bulk_along(self.light, side.normal)
        aged = replace(side, gap=side.gap - self.speed(side) * self.age)
        line = line_of(aged, tuple(streams.values()), bulk, self.kernel, self.speed(side), step)
        guide = Guide(line, line.chances(), self.kernel.pace)
        return Approach(side, guide, {source: streams[source] for source in side.sources})

    def _moderate_grades(self) -> dict[int, Grades]:
        """For scalar shocks that are forced one way only, and whose moderate draws matter on the likeliest way."""
        graded, start = {}, Paths.at_start(np.zeros((1, 1)), self.kernel.origin)
        for approach in self._likeliest():
            life = min([approach.guide.life, *(deadline.time_left(start)[0] for deadline in approach.side.deadlines)])
            for source, stream in approach.streams.items():
                shock, guide = self.skeleton.shocks[source], approach.guide
                signs = np.sign([shock.direction(side.normal) for side in self.sides if source in side.sources])
                pull = guide.moderate_variance(stream) / guide.scale  # on the drift, by the tilt at the start
                scalar = signs.shape[1] == 1 and not shock.radial
                if scalar and not np.ptp(signs) and pull * life > _NOISY * guide.scale:
                    factor = abs(float(shock.direction(approach.side.normal)[0]))
                    reach = _GRADED * (guide.scale + min(pull / stream.rate, 2 * stream.spread))
                    reach = min(reach, max(guide.distance / _GRADED_PARTS, guide.scale)) / factor
                    unit = min(stream.spread / factor, reach) / 2
                    graded[source] = Grades.of_moderate_draws(shock.term.atom, shock.centre, signs[0], unit, reach)
        return graded

    def _split_grades(self) -> dict[int, Grades]:
        """For split draws whose light parts must carry the walks across a plane."""
        normals = [side.normal for side in self.sides if not side.sources]
        return {
            source: Grades.of_light_parts(shock.term.atom, shock.centre)
            for source, shock in enumerate(self.skeleton.shocks)
            if len(shock.centre) > 1 and not (shock.spherical or shock.radial)
            if any(shock.direction(normal).any() for normal in normals)
        }

    def _above(self, approach: Approach, graded: dict[int, Grades]) -> Approach:
        """Leaves the graded sizes to the tilt."""
        streams = dict(approach.streams)
        for source in streams.keys() & graded.keys():
            factor = abs(float(self.skeleton.shocks[source].direction(approach.side.normal)[0]))
            streams[source] = replace(streams[source], least=max(streams[source].least, factor * graded[source].limit))
        return approach if not graded else replace(approach, streams=streams)

    def _tilts(
        self, approaches: list[Approach], handles: Handles, cumulant: Cumulant
    ) -> tuple[Floats, list[Ints], list[Floats]]:
        """All tilts that some cell asks for, and for each face the cells' tilts and pulls."""
        counted, graded = handles.counted, self.skeleton.light_kernel(replace(handles, counted=()))
        thetas, numbers, pulls = [np.zeros((1, self.kernel.dimension + len(counted)))], [], []
        for approach in approaches:
            guide, normal = approach.guide, approach.side.normal
            bulk = bulk_along(graded, normal) if handles.graded else guide.line.bulk
            rungs = guide.rungs(bulk)
            odds = [approach.odds.get(source, np.zeros(len(rungs))) for source in counted]
            boosts = [np.rint(np.log2(1 + np.minimum(o, _MOST_BOOST * o[guide.start]))).astype(np.intp) for o in odds]
            kinds, kind = np.unique(np.column_stack([rungs, *boosts]), axis=0, return_inverse=True)
            kind = kind.ravel()  # NumPy 2.0.0 gives it a second axis
            sizes = np.append(0.0, bulk.tilts)[kinds[:, 0]]
            numbers.append(np.where(kinds[kind].any(axis=1), kind + sum(map(len, thetas)), 0))
            thetas.append(np.outer(sizes, np.pad(normal, (0, len(counted)))))
            for walk, (source, doublings) in enumerate(zip(counted, kinds.T[1:], strict=True), self.kernel.dimension):
                thetas[-1][:, walk] = _boosts(cumulant, walk, self.skeleton.shocks[source].rate, doublings)
            pulls.append((sizes * math.sqrt(bulk.variance / self.kernel.pace) + kinds[:, 1:].sum(axis=1))[kind])
        return np.vstack(thetas), numbers, pulls

    def _walker(self, tilts: Tilts) -> Walker:
        """It chooses each move and its law. The layout draws what the move adds."""
        walker = walker_for(self.light, replace(tilts, theta=tilts.theta[:, : self.kernel.dimension]))
        graph, laws = self.kernel.graph, np.zeros_like(walker.destinations)
        laws[graph.source, np.arange(len(graph.source)) - np.searchsorted(graph.source, graph.source)] = self.light.law
        return replace(walker, laws=laws if laws.any() else None, increments=None)

    def _channels(self, source: int, faces: tuple[Face, ...], approaches: list[Approach]) -> tuple[Channel, ...]:
        shock = self.skeleton.shocks[source]
        # The odds hold for all terms of a compound, also once one of them has been forced.
        most = _MOST_FORCED * self.kernel.pace / shock.rate if shock.rate > 2 * self.kernel.pace else math.inf
        return tuple(
            Channel(
                place,
                face.plane,
                face.chances,
                shock.widened(shock.direction(a.side.normal)),
                a.streams[source].size,
                a.streams[source].centre,
                a.guide.floors(a.streams[source]),
                np.minimum(a.odds[source], most),
                bank_size(a.streams[source], a.guide),
            )
            for place, (face, a) in enumerate(zip(faces, approaches, strict=True))
            if source in a.streams
        )

    def _likeliest(self) -> list[Approach]:
        return [self.approaches[side] for leg in max(self.ways, key=self.log_chance) for side in leg]


def _boosts(cumulant: Cumulant, walk: int, rate: float, doublings: Ints) -> Floats:
    """Tilts on a count that raise the cumulant as doubling the rate of a Poisson stream so many times would.

    Draws that come in bursts need far less than that stream's tilt, under which a burst would never end.
    """
    levels, level = np.unique(doublings, return_inverse=True)
    low, high, axis = np.zeros(len(levels)), levels * math.log(2), np.eye(cumulant.kernel.drift.shape[1])[walk]
    wanted = rate * np.expm1(high) if cumulant.kernel.continuous else np.log1p(rate * np.expm1(high))
    if (cumulant.at(np.outer(high, axis)).value <= _BOOST_SLACK * wanted).all():
        return np.asarray(high[level])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = cumulant.at(np.outer(middle, axis)).value < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low[level]

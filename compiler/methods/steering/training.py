"""Rounds of pilot paths and fits, from a v that heads steeply for the goal.

Each route is first fitted alone, on paths of its own and away from all borders, so that a likelier one cannot hide it.
In a Jackson network this finds the tilt that fills one queue and leaves the others' service alone. Then their sum is
fitted to the whole equation, with factors that may bend more in each round. If the weights stay uneven, the routes are
cut into slices along their ways, which lets each state's factor change as the path goes, as it must in a population.

A queue that is fed by a slower one fills only after that one has. Its product must then bend along the other queue
from the first round on, which a *pliant* training allows. It also holds v to the pilots' mean. That slows the fit
of a long way, where early means are far too low, so it is only the second try.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.steering.balance import Balance, StartValue
from lundberg.compiler.methods.steering.gauging import Gauged
from lundberg.compiler.methods.steering.knots import GaugeKnots, places_among
from lundberg.compiler.methods.steering.pilot import Lone, PilotVisits, Round, follow
from lundberg.compiler.methods.steering.routes import Heading, headings, queues_of
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import FALSE
from lundberg.runtime.methods.steering.proposal import SteeredMoves
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_LONE_ROUNDS, _JOINT_ROUNDS = 2, 8
_PATHS, _MOST_PATHS, _LEAST_LONE_PATHS = 256, 2048, 32  # in a round; short paths get more company
_ROUND_MOVES = 16_000  # by which that company is sized
_STATES, _LONE_STATES, _STATE_CELLS = 3000, 1000, 3e6  # in one fit, and the most readings of routes among them
_HEIGHTS, _MOST_HEIGHTS = 360, 1500  # that are fitted together, as a rule and at most; the work is their square
_FEWEST_KNOTS, _MOST_KNOTS = 7, 24
_LIMIT_GROWTH, _SPARE = 3, 200  # a path may make so many times the usual moves, and so many more
_FIRST_SHARE = 0.15  # of the moves are drawn evenly in the first round
_EVEN_MOVES, _MOST_EVEN_SHARE = 0.4, 0.1  # in a later path's life, and their greatest share
_STEEPER = 2.0  # the first slope, beyond the log of the ratio of the rates
_FIRM, _SOFTER = 1e5, 10.0  # how much a factor off its route's heading resists bending at first, and the fall a round
_NEAR_PART = 0.3  # of a queue's way is left out when it is fitted alone, as some servers may be idle there
_MEMORY, _SLICED_MEMORY = 0.2, 0.6  # the weight in a fit of the states of the fit before
_GOOD, _FAIR = 0.75, 0.6  # an evenness that ends the rounds, and one that does if the next is no better
_GOOD_IF_SLICED = 0.9  # slices leave v loose off the paths' ways, so a fair pilot may hide large weights
_TIMELY = 0.3  # of the hits should come before the horizon
_STRAY, _MOST_STRAY, _CALMER = 8.0, 1.0, 0.7  # over the root of a path's moves, at most, and its fall in a round
_SLICES, _FEWEST_SLICES, _MOST_SLICED = 6, 3, 3  # of all the routes, of one, and the most routes that are cut
_SLICED_LIFE = 100  # moves; shorter paths have no use for slices
_MOST_LOST = 2  # such rounds end the training
_LOST = 0.5  # a round in which fewer paths hit, as a share of the best before, has led astray
_WANDERING, _FAR_TOO_LOW = 2.0, 15.0  # so has one with paths so many times longer, and a mean so many e-folds lower


class Training:
    def __init__(
        self, gauged: Gauged, origins: Floats, last: float, departs: bool, pliant: bool, rng: Generator, deadline: float
    ) -> None:
        """`origins` are the gauges of the starts for which v must serve."""
        self.gauged, self.chain, self.borders, self.origins = gauged, gauged.chain, gauged.borders(), origins
        self.last, self.departs, self.rng, self.deadline = last, departs, rng, deadline
        self.headings = headings(gauged, origins[:, 0])
        self.queues = set(queues_of(gauged, origins[:, 0]))
        self.knots, self.heights = _steep(gauged, self.headings, origins[:, 0])
        self.haste, self.life, self.spare = 1 / last, math.inf, _SPARE
        self.rounds: list[Round] = []
        self.pliant, self.firm, self.sliced = pliant, 1.0 if pliant else _FIRM, False

    def run(self, lingering: int) -> Round:
        """The best round. An ordinary path may make `lingering` moves."""
        self.spare = _SPARE + _LIMIT_GROWTH * lingering
        for _ in range(_LONE_ROUNDS):
            visits = self._fit_alone()
        joint, lost = list[Round](), 0
        for turn in range(_JOINT_ROUNDS):
            self._fit(visits, max(self.firm / _SOFTER**turn, 1.0))
            joint.append(found := self._pilot(None, _STRAY * _CALMER**turn))
            if (lost := lost + self._is_lost(found)) == _MOST_LOST:
                break
            *earlier, latest = map(self._merit, joint)
            good, fair = (_GOOD_IF_SLICED,) * 2 if self.sliced else (_GOOD, _FAIR)
            if earlier and (latest > good or max(earlier) > max(latest, fair)):
                break
            visits = found.visits.thinned(self.rng, _STATES).join(visits, _SLICED_MEMORY if self.sliced else _MEMORY)
            may_slice = (self.pliant or not self.queues) and len(self.headings) <= _MOST_SLICED
            if turn and may_slice and not lost and self.life > _SLICED_LIFE:
                self._slice()
        return max(joint, key=self._merit)

    def _is_lost(self, found: Round) -> bool:
        """Few of its paths hit, or they wander ever longer with weights far too low."""
        best = max(self.rounds, key=lambda own: own.log_chance)
        wandering = found.life > _WANDERING * best.life and found.log_chance < best.log_chance - _FAR_TOO_LOW
        return wandering or bool(found.hit.mean() <= _LOST * max(own.hit.mean() for own in self.rounds))

    def _merit(self, found: Round) -> float:
        """Its evenness, unless few of its hits come in time."""
        timely = (found.times[found.hit] <= self.last).sum() / max(found.hit.sum(), 1)
        return found.evenness(self.rounds) * min(timely / _TIMELY, 1.0)

    def _fit_alone(self) -> PilotVisits:
        count = len(self.headings)
        routes = np.arange(max(self._company(), _LEAST_LONE_PATHS * count)) % count
        aims = np.array([[own.get(gauge, (0, 0)) for own in self.headings] for gauge in range(len(self.origins))])
        found = self._pilot(Lone(routes, aims[:, routes, 0], aims[:, routes, 1]), _STRAY)
        visits = found.visits.thinned(self.rng, _STATES)
        self._place_knots(visits)
        free, firmness = replace(self.chain, goal=FALSE, stop=FALSE), self._firmness(self.firm, self.firm)
        for route, heading in enumerate(self.headings):
            seen = found.visits.only(routes[found.owners] == route)
            progress = aims[:, route, 0] @ (seen.gauges - self.origins[:, :1])
            near = _NEAR_PART * np.max(progress, initial=0.0) if self.queues >= set(heading) else 0.0
            seen = seen.only(progress > near).thinned(self.rng, _LONE_STATES)
            balance = Balance(self.knots, free, replace(seen, weights=count * seen.weights), self.haste)
            self.heights[:, [route]] = balance.fit(self.heights[:, [route]], firmness[:, [route]], self.deadline)
        self._level(found, routes)
        return visits

    def _level(self, found: Round, routes: Ints) -> None:
        """Scales each route to 1 at its levels. One that only fills a queue may not exceed the others at the start."""
        products, size = self.knots.products(self.heights), len(self.chain.process.states)

        def logs(gauges: Floats) -> Floats:
            return np.asarray(
                products.log_factors[products.cells(gauges[self.chain.gauge_of])[: len(gauges)]].sum(axis=0)
            )

        excess, ending = np.zeros(len(self.headings)), np.zeros(len(self.headings), dtype=bool)
        for route, heading in enumerate(self.headings):
            hits = found.visits.gauges[:, (routes[found.owners] == route) & found.last_states]
            ends = hits if hits.size and max(heading) >= size else self.origins[:, :1].copy()
            for gauge, (sign, level) in heading.items():
                ends[gauge] = sign * np.maximum(sign * ends[gauge], sign * level)
            if max(heading) < size:
                ends = self.gauged.at(ends[:size])
            excess[route] = np.median(logs(ends)[:, route])
            ending[route] = holds(self.chain.goal, Frame(ends[self.chain.watched])).any()
        at_start = logs(self.origins[:, :1])[0] - excess
        excess += ~ending * np.maximum(at_start - at_start.max(where=ending | ~ending.any(), initial=-np.inf), 0.0)
        self.heights[: len(self.knots.places[0])] -= excess

    def _fit(self, visits: PilotVisits, firm: float) -> None:
        cells = (len(self.chain.gauge_of) + len(self.chain.moves)) * len(self.headings)
        visits = visits.thinned(self.rng, int(min(_STATES, _STATE_CELLS / cells)))
        self._place_knots(visits)
        balance = Balance(self.knots, self.chain, visits, self.haste)
        origin, log_mean = self.origins[:, :1], self.rounds[-1].log_mean(self.rounds)
        if self.departs:  # v counts the wait at the start, which the pilots skip
            log_mean -= math.log1p(self.haste / self.chain.options(origin).rates.sum())
        start = StartValue(origin, log_mean) if self.pliant and log_mean > -math.inf else None
        self.heights = balance.fit(self.heights, self._firmness(firm, 1.0), self.deadline, start)

    def _firmness(self, others: float, watched: float) -> Floats:
        firmness = np.full((len(self.origins), len(self.headings)), others)
        firmness[self.chain.watched] = watched
        for route, heading in enumerate(self.headings):
            firmness[list(heading), route] = 1.0
        return firmness

    def _slice(self) -> None:
        """Copies of each route, times bells along its longest gauge that add up to 1, so that v stays as it is."""
        places, slices = self.knots.places, max(_SLICES // len(self.headings), _FEWEST_SLICES)
        self.heights = np.repeat(self.heights, slices, axis=1)
        for route, heading in enumerate(self.headings):
            gauge = max(heading, key=lambda own: np.ptp(places[own]))
            bells = -np.square(np.linspace(0, slices - 1, len(places[gauge]))[:, None] - np.arange(slices))
            first = sum(map(len, places[:gauge]))
            self.heights[first : first + len(bells), route * slices : (route + 1) * slices] += (
                bells - log_sum(bells)[:, None]
            )
        self.headings, self.sliced = [heading for heading in self.headings for _ in range(slices)], True

    def _place_knots(self, visits: PilotVisits) -> None:
        chain = self.chain
        options, ends = chain.options(visits.gauges), np.array([visits.gauges.min(axis=1), visits.gauges.max(axis=1)])
        taken = np.asarray(abs(self.knots.changes).T @ (options.rates * ~options.hits * ~options.stops)) > 0
        np.minimum.at(ends[0], chain.gauge_of, np.where(taken, options.readings, np.inf).min(axis=1))
        np.maximum.at(ends[1], chain.gauge_of, np.where(taken, options.readings, -np.inf).max(axis=1))
        wide = max(int((ends[1] - ends[0] >= _FEWEST_KNOTS).sum()), 1)
        most = min(max(_HEIGHTS // (len(self.headings) * wide), _FEWEST_KNOTS), _MOST_KNOTS)
        rows = zip(visits.gauges, np.rint(ends.T), self.borders, strict=True)
        knots = replace(
            self.knots,
            places=tuple(places_among(row, visits.weights, own, borders, most) for row, own, borders in rows),
        )
        self.knots, self.heights = knots, knots.heights_from(self.knots, self.heights)
        if self.heights.size > _MOST_HEIGHTS:
            raise NotApplicable(f"its guess at the chance would have more than {_MOST_HEIGHTS:,} numbers to fit")

    def _company(self) -> int:
        return int(min(max(_ROUND_MOVES / self.life, _PATHS), _MOST_PATHS))

    def _pilot(self, lone: Lone | None, stray: float) -> Round:
        proposal = SteeredMoves(
            self.chain,
            self.knots.products(self.heights),
            self.origins[:, 0],
            even_share=min(_EVEN_MOVES / self.life, _MOST_EVEN_SHARE) if self.rounds else _FIRST_SHARE,
            haste=self.haste,
            timed=self.last < math.inf,
            departs=self.departs,
        )
        numbers = np.arange(len(lone.routes) if lone else self._company())
        # The paths that show how good v is all have the first start.
        starts = self.origins[:, numbers // len(self.headings) % self.origins.shape[1] * (2 * numbers >= len(numbers))]
        limit = int(_LIMIT_GROWTH * (self.life if self.rounds else self.knots.reach)) + (_SPARE if lone else self.spare)
        found = follow(
            proposal, starts, lone, min(stray / math.sqrt(self.life), _MOST_STRAY), limit, self.rng, self.deadline
        )
        if not self.rounds or not self._is_lost(found):
            self.life = found.life
            self._hasten(found.times[found.hit])
        self.rounds.append(found)
        return found

    def _hasten(self, times: Floats) -> None:
        """Newton's step toward hits that come at the horizon, which is exact if their times have a gamma law."""
        if self.last < math.inf and len(times) > 1 and times.var() > 0:
            step = (times.mean() - self.last) / times.var() * times.mean() / self.last
            self.haste = max(self.haste + float(step), self.haste / 4, 1 / self.last)


def _steep(gauged: Gauged, routes: list[Heading], start: Floats) -> tuple[GaugeKnots, Floats]:
    """Each route rises along its heading, faster than any rate can make up for, and is 1 at its levels."""
    chain = gauged.chain
    options = chain.options(start[:, None])
    near = options.readings[chain.after][:, (options.rates > 0) & ~options.hits & ~options.stops]
    rates = np.append(options.rates, chain.options(near[:, :_PATHS]).rates)
    if not (rates > 0).any():
        raise NotApplicable("no rule can fire at the start")
    slope = _STEEPER + math.log(rates.max()) - math.log(rates[rates > 0].min())
    levels = [np.unique([at, *(own[g][1] for own in routes if g in own)]) for g, at in enumerate(start)]
    knots = GaugeKnots(
        chain, tuple(np.concatenate([own[:1] - 1, own, own[-1:] + 1]) for own in levels), gauged.reach(start)
    )
    heights = []
    for heading in routes:
        lines = [np.zeros(len(own)) for own in knots.places]
        for gauge, (sign, level) in heading.items():
            steps = np.abs(chain.shifts[chain.gauge_of == gauge])
            ahead = sign * (knots.places[gauge] - level) / (np.median(steps[steps > 0]) if steps.any() else 1.0)
            lines[gauge] = slope * (np.minimum(ahead, 0) if len(heading) > 1 else ahead)
        heights.append(np.concatenate(lines))
    return knots, np.array(heights).T

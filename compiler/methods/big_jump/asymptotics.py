"""The one-big-jump formulas, for `explain`: the asymptotic probability, its power, and the likeliest path."""

import math

import numpy as np

from lundberg.compiler.methods.big_jump.guides import stream_of
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.big_jump.routes import Side, Way
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.numerics.arrays import Floats

_FOREVER = 1e200  # stands for no horizon, and stays finite when multiplied by a speed


def log_asymptote(design: Design) -> float | None:
    """The sum over the target's half-spaces that a jump reaches. None for an intersection, a curve or a stop."""
    problem = design.problem
    if (
        problem.event.stop is not None
        or problem.targets.curved
        or any(len(way) > 1 or len(way[0]) > 1 for way in design.ways)
    ):
        return None
    logs = [_log_one_jump(design, side, source) for side in design.sides for source in side.sources]
    total = float(np.logaddexp.reduce(logs)) if logs else 0.0
    return total if total < 0 else None


def _log_one_jump(design: Design, side: Side, source: int) -> float:
    """The shocks' rate, integrated over the time, of a shock that passes what is left of the gap at the best time."""
    stream, speed = stream_of(design.skeleton.shocks[source], side.normal), design.speed(side)
    if speed >= 0 or side.first == side.last or stream.index <= 1:
        best = side.last if speed >= 0 else side.first
        tail = math.log(side.last) + stream.size.log_tail(np.array([side.gap - speed * best]))[0]
    else:
        gaps = side.gap - speed * np.array([side.first, min(side.last, _FOREVER)])
        tail = float(log_difference(*stream.size.log_integrated_tail(gaps))) - math.log(-speed)
        if side.first:
            tail = np.logaddexp(tail, math.log(side.first) + stream.size.log_tail(gaps[:1])[0])
    return float(math.log(stream.rate) + tail)


def power(design: Design) -> float:
    """With which the probability falls as all levels grow in proportion, and the times asked about stay."""

    def of_way(way: Way) -> float:
        return sum(design.tail(leg[0]).index - (leg[0].last == math.inf and not leg[0].deadlines) for leg in way)

    return min(map(of_way, design.ways))


def drift_then_jump(design: Design) -> tuple[Floats, Floats] | None:
    """The drift until the jump's median time, and the jump. None unless one jump is the likeliest way."""
    way = max(design.ways, key=design.log_chance)
    approach = min((design.approaches[side] for side in way[0]), key=lambda a: design.log_chance(((a.side,),)))
    if len(way) > 1 or not approach.streams:
        return None
    line, guide = approach.guide.line, approach.guide
    source = max(approach.streams, key=lambda s: approach.streams[s].rate * approach.odds[s][guide.start])
    shock = design.skeleton.shocks[source]
    heading = shock.term.loading @ shock.direction(approach.side.normal)

    halving = math.log(2) * guide.scale / -line.speed if line.speed < 0 else math.inf
    time = min(line.first / 2 + halving, line.last / 2) if line.first < line.last else line.last / 2
    end = max(time, line.first) if line.speed < 0 else line.last
    passed = [side for side in way[0] if side.normal @ heading > 0]
    size = max(((side.gap - design.speed(side) * end) / (side.normal @ heading) for side in passed), default=0.0)
    times = np.array([0.0, time, time, end])
    return times, design.kernel.origin[:, None] + np.outer(design.drift, times) + np.outer(heading, [0, 0, size, size])

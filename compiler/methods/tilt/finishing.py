"""Fits the steered proposal to the last part of a path, where most of the variance arises."""

from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.problem import Problem
from lundberg.runtime.methods.tilt.overshoot import Overshoot
from lundberg.runtime.methods.tilt.steered import Steered
from lundberg.runtime.paths.bridge import square_roots
from lundberg.runtime.paths.walker import Walker

_FEWEST_DRAWS, _MOST_DRAWS = 4, 512  # of a last jump: fewer do not repay the call, and more gain little
_GRAINS, _LARGEST_GRAIN = 200, 128  # a stride of this part of a path, up to this many moves, wastes little past the hit
_ONE_STRIDE = 32  # from this grain on
_STEEP, _STEEP_WIDTH = 10.0, 0.2  # a range of log r; and, in √moves, the width at which the work was least
_SOLE_DRAWS = 16  # at least, where the last jump is all of the variance, so that every draw lowers it
_MOVES_PER_DRAW, _SHARED_DRAWS = 3, 64  # where it is only a part, the draws must stay a small part of the work
_SHOCKS = 512  # for a corner's mean payment, which only guides the splitting
_EDGE_WIDTH, _EDGE_SHARE = 3.0, 0.5  # at two planes, where they took up to 60 % from the work for a given error
_CORNER_SHARE, _CORNER_STRIDE = 0.4, 4  # shorter strides, as paths stray from a corner sooner than from a plane


def finished(proposal: Steered, problem: Problem, aim: Aim) -> Steered:
    """`aim` is at the likeliest piece."""
    moves = aim.time * float(aim.tilt.pace[0])
    # On a long path nothing is gained by watching single moves, and each call has its price.
    grain = int(min(moves / _GRAINS, _LARGEST_GRAIN))
    # Very long paths come few at a time, so they all take one stride and share each call.
    shortest = grain if grain < _ONE_STRIDE else max(2 * grain, _LARGEST_GRAIN)
    proposal = replace(
        proposal,
        finish=max(proposal.finish, grain),
        shortest_stride=max(proposal.shortest_stride, shortest),
        longest_stride=max(proposal.longest_stride, 2 * grain, shortest),
    )
    if grain >= _ONE_STRIDE and np.ptp(aim.tilt.log_right) > _STEEP:
        # The state at the hit is then most of the variance, and long roots are dear, so they split faster.
        proposal = replace(proposal, narrowing=2, width=_STEEP_WIDTH * moves**0.5, finish=grain / 3)
    return _with_corner(_with_overshoot(proposal, problem, aim, moves), problem, aim)


def _with_overshoot(proposal: Steered, problem: Problem, aim: Aim, moves: float) -> Steered:
    """Integrates out the last jump into one polyhedron, with as many draws as its share of the variance repays."""
    kernel, increments = problem.kernel, proposal.walker.increments if isinstance(proposal.walker, Walker) else None
    spread = float(kernel.flux @ kernel.table.spreads[kernel.law] @ np.abs(aim.tilt.theta[0])) / kernel.pace
    only_variance = len(proposal.routes.pace) == len(aim.rows) == kernel.graph.states == 1
    draws = (
        max(moves, _SOLE_DRAWS)
        if only_variance
        else min(moves / _MOVES_PER_DRAW * min(spread, 1.0) ** 2, _SHARED_DRAWS)
    )
    applies = len(problem.targets.goals[0]) == 1 and problem.event.value is None and kernel.recursion is None
    if increments is None or not (applies and spread > 0 and draws >= _FEWEST_DRAWS):
        return proposal
    thetas = np.ascontiguousarray(proposal.martingales.coefficients[:, :-2].T)
    overshoot = Overshoot(proposal.watch.pieces[0], increments, thetas, int(min(draws, _MOST_DRAWS)))
    return replace(proposal, overshoot=overshoot, finish=moves + 1 if only_variance else proposal.finish)


def _with_corner(proposal: Steered, problem: Problem, aim: Aim) -> Steered:
    """Tells the importance how much of the bound is lost at a corner of k > 2 rows, a deadline among them.

    A path that meets the last row has passed the others, and pays for that lead. After n moves the payment has a mean
    c √n and is about a gamma draw of shape k − 1, so a share (1 + c √n / (k − 1))^(1 − k) of the bound is left.
    With two planes the variance gathers so near the hit that it pays to split faster than that.
    """
    rows, kernel = aim.rows.only(aim.multipliers > 0), problem.kernel
    speeds, multipliers = rows.speeds(aim.tilt.drift[0]), aim.multipliers[aim.multipliers > 0]
    timed = aim.time > 0 and aim.time in (rows.first, rows.last)
    shape = len(rows) + timed - 1
    if shape == 1 and not timed:
        return replace(proposal, narrowing=2, width=_EDGE_WIDTH, finish=1.0, stride_share=_EDGE_SHARE)
    if shape < 2 or not (np.isfinite(kernel.covariance).all() and np.isfinite(speeds).all()):
        return proposal
    shocks = np.random.default_rng(0).standard_normal((kernel.dimension, _SHOCKS))
    strays = rows.normals @ square_roots(kernel.covariance / kernel.pace) @ shocks
    paces = speeds if (speeds > 0).all() else 1 / rows.units
    leads = strays - np.outer(paces, (strays / paces[:, None]).min(axis=0))
    payment = float(multipliers @ leads.mean(axis=1))
    if payment <= 0:
        return proposal
    return replace(
        proposal,
        narrowing=shape,
        width=shape / payment,
        finish=1.0,
        stride_share=_CORNER_SHARE,
        shortest_stride=_CORNER_STRIDE,
    )

"""Takes a path to its fixed time in one move: a route, then the factors from its mixture, then the tilted rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.methods.factors.route import FactorRoute, Given
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.normal_mixture import NormalMixture
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.paths.watch import value_at_hits
from lundberg.runtime.process import ModelFault, Site

_FAINT = 3.0  # a path whose weight must stay this far below the event's chance, in logs, is not always drawn
_PATH_STEPS, _NUMBER_STEPS, _DRAW_STEPS = 30, 3, 8  # the work for a path, for each number it holds, and for each draw


@dataclass(frozen=True)
class FactorApproach:
    route: FactorRoute
    piece: int
    mixture: NormalMixture  # of the factors' scores


@dataclass(frozen=True)
class GivenFactors:
    """A path counts if it ends in its own piece, and shares its weight with the other pieces that hold there."""

    approaches: tuple[FactorApproach, ...]
    shares: Floats
    pieces: tuple[Expr, ...]  # conditions on the outputs, which stand as walks
    width: int  # the number of outputs
    variables: tuple[int | None, ...]  # the output that is each state, and then each walk, if a mean reads it
    states: int
    time: float
    log_chance: float  # roughly, of the event
    formula: Expr | None
    site: Site

    def start(self, rng: Generator, count: int) -> Paths:
        return Paths.at_start(np.zeros((self.states, count)), np.zeros(len(self.variables) - self.states))

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        counts, order = rng.multinomial(len(paths), self.shares).tolist(), rng.permutation(len(paths))
        ends, logs, steps = zip(*(self._ends(rng, n, count) for n, count in enumerate(counts) if count), strict=True)
        outputs, paths.log_weight = np.hstack(ends).take(order, axis=1), np.concatenate(logs)[order]
        inside = np.array([np.broadcast_to(holds(piece, Frame(walks=outputs)), len(paths)) for piece in self.pieces])
        own = np.array([approach.piece for approach in self.approaches]).repeat(counts)[order]
        hit = inside[own, np.arange(len(paths))] & (paths.log_weight > -np.inf)
        paths.log_weight -= np.log(np.maximum(inside.sum(axis=0), 1))
        for row, output in zip((*paths.states, *paths.walks), self.variables, strict=True):
            row[:] = 0.0 if output is None else outputs[output]
        paths.time[:] = self.time
        return Fates(hit, ~hit, sum(steps))

    def _ends(self, rng: Generator, number: int, count: int) -> tuple[Floats, Floats, int]:
        route, mixture = self.approaches[number].route, self.approaches[number].mixture
        scores, outputs = mixture.draw(rng, count), np.empty((self.width, count))
        log_weights = mixture.log_ratio(scores) - np.log(self.shares[number])
        steps = count * (_PATH_STEPS + _NUMBER_STEPS * route.numbers)
        with np.errstate(all="ignore"):
            factors = route.values(scores)
            for block in route.blocks(count):
                given = Given(route, factors[:, block])
                if (log_weights[block][~given.valid] > self.log_chance).any():
                    message = (
                        "a law or a step is undefined for values of the common draws that are likely enough to count"
                    )
                    raise ModelFault(self.site, message, "keep each argument in its range, with `min` and `max`")
                takings, logs = given.draw(rng, self.width, self.log_chance - _FAINT - log_weights[block])
                outputs[:, block], steps = takings.outputs, steps + _DRAW_STEPS * takings.draws
                log_weights[block] += logs
        return outputs, log_weights, steps

    def log_importance(self, paths: Paths) -> Floats:
        return np.zeros(len(paths))

    def value(self, paths: Paths) -> Floats | None:
        return None if self.formula is None else value_at_hits(self.formula, paths, self.site)

    def for_an_observer(self) -> GivenFactors:
        return self

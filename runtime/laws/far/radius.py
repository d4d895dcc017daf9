"""Far draws of a multivariate t law: the direction keeps its law, and the radius is forced as in `draws.py`."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.arguments import checked_arguments
from lundberg.runtime.laws.drawers import NamedDrawer
from lundberg.runtime.laws.far.draws import NEAREST, far_depths
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats


@dataclass(frozen=True)
class FarRadius:
    """Its last component is the log likelihood ratio."""

    plain: NamedDrawer
    df: float
    share: Expr  # of the draws that are forced
    deepest: float

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        plain, share = self.plain, np.broadcast_to(evaluate(self.share, frame), count)
        _, loc, shape = plain.constant or checked_arguments(plain.family, plain.arguments, frame, plain.site)
        normal = rng.standard_normal((len(shape), count))
        lengths, forced, log_ratios = np.linalg.norm(normal, axis=0), rng.random(count) < share, -np.log1p(-share)
        radii = lengths * np.sqrt(self.df / np.maximum(rng.chisquare(self.df, count), 1e-300))
        far = forced | (radii > self._at_depth(np.array([NEAREST]), len(shape)))
        depths, log_ratios[far] = far_depths(rng, forced[far], share[far], self.deepest)
        radii[far] = self._at_depth(depths, len(shape))
        roots = covariance_root(np.moveaxis(shape, -1, 0))
        values = loc + np.einsum("...ij,j...->i...", roots, normal * (radii / lengths))
        return np.vstack([values, log_ratios])

    def _at_depth(self, depths: Floats, dimension: int) -> Floats:
        """df / (df + radius²) has a beta law."""
        from scipy.special import betaincinv

        ratios = np.maximum(betaincinv(self.df / 2, dimension / 2, np.exp(-depths)), 1e-300)
        return np.asarray(np.sqrt(self.df * (1 / ratios - 1)))

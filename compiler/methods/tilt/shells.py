"""Covers a round target with spheres of tilts, where a table of single tilts cannot."""

import numpy as np

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.additive.walkers import walker_for
from lundberg.compiler.methods.tilt.cover import Cover, spread_over
from lundberg.compiler.methods.tilt.search import tilt_basis
from lundberg.runtime.methods.tilt.shells import Shells
from lundberg.runtime.numerics.logs import log_sum

_MOST_SHELLS = 200  # each costs a Bessel function at every hit


def shells_for(aims: Aims, cover: Cover) -> Shells:
    """Only a tilt's length matters, so the cover is made anew as if the walk had one dimension."""
    kernel, root = aims.kernel, np.sqrt(aims.kernel.pace)
    radii, times = np.linalg.norm(cover.points.tilt, axis=1) * root, cover.points.time
    planes, points = np.c_[radii, -(radii**2) / 2], np.c_[radii * times, times]
    chosen, log_weights, _ = spread_over(planes, points, _MOST_SHELLS)
    whiten = tilt_basis(aims) / root
    return Shells(
        walker=walker_for(kernel, aims.cumulant.at(np.zeros((1, kernel.dimension)))),
        origin=kernel.origin,
        mean=kernel.mean,
        whiten=whiten,
        pull=kernel.covariance @ whiten.T,
        radii=np.append(radii[chosen], 0.0),
        log_shares=log_weights - log_sum(log_weights, 0),
    )

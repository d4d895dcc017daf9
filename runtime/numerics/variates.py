"""Normal and exponential variates in bulk, two or three times faster than NumPy's ziggurat.

Box and Muller's transform, or a logarithm, runs vectorised on 32-bit uniforms. The law sampled is within about 1e-7 of
the true one, and ends where the true tail has mass 1e-10. It serves tilted steps, for which such tails play no part.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from lundberg.runtime.numerics.arrays import Floats

_FEW = 2048  # below this many, the calls cost more than the ziggurat


def normals(rng: Generator, rows: int, columns: int) -> Floats:
    count = rows * columns
    if count < _FEW:
        return rng.standard_normal((rows, columns))
    pairs = -(-count // 2)
    out = _uniforms(rng, 2 * pairs).reshape(2, pairs)
    radius, angle = np.log(out[0]), out[1]
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= np.float32(2 * np.pi)
    np.cos(angle, out=out[0])
    np.sin(angle, out=angle)
    out *= radius
    return out.ravel()[:count].astype(np.float64).reshape(rows, columns)


def exponentials(rng: Generator, out: Floats) -> Floats:
    if out.size < _FEW:
        return rng.standard_exponential(out=out)
    logs = _uniforms(rng, out.size).reshape(out.shape)
    return np.negative(np.log(logs, out=logs), out=out)


def _uniforms(rng: Generator, count: int) -> NDArray[np.float32]:
    out = rng.bit_generator.random_raw(-(-count // 2)).view(np.uint32)[:count].astype(np.float32)
    out += 0.5
    out *= 2.0**-32
    return out

"""Five limit states, each written for Lundberg and for OpenTURNS, with its chance of failure by quadrature."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

_NORMAL = stats.norm
_SCORES, _STEP = np.linspace(-10, 10, 4001, retstep=True)
_MASSES = _NORMAL.pdf(_SCORES) * _STEP
_ARGUMENTS = {"Normal": "mean sd", "LogNormal": "mu sigma", "Uniform": "low high", "Gumbel": "loc scale"}

Law = tuple[str, float, float]  # a family and its arguments, in Lundberg's order


@dataclass(frozen=True)
class LimitState:
    """It fails if the margin, a formula in the independent inputs x0, x1 and so on, is below 0."""

    name: str
    inputs: Sequence[Law]
    margin: str
    truth: float

    @property
    def model(self) -> str:
        lines = ["time discrete"]
        for place, (family, *values) in enumerate(self.inputs):
            given = ", ".join(f"{name}={x}" for name, x in zip(_ARGUMENTS[family].split(), values, strict=True))
            lines.append(f"state x{place} in real = {family}({given})")
        return "\n".join([*lines, f"query fails = P({self.margin} < 0 at 0)"])


def limit_states() -> Iterator[LimitState]:
    yield LimitState(
        "A bar in tension",
        [("LogNormal", 5.7, 0.1), ("Normal", 50_000, 5000)],
        "x0 - x1 / 314.16",
        float(_MASSES @ _NORMAL.sf(314.16 * np.exp(5.7 + 0.1 * _SCORES), 50_000, 5000)),
    )
    yield LimitState(
        "A shaft under bending and torsion",
        [
            ("Uniform", 70, 80),
            ("Normal", 39, 0.1),
            ("Gumbel", 1342, 273),
            ("Normal", 400, 0.1),
            ("Normal", 250e3, 35e3),
        ],
        "x0 - 10.186 / x1^3 * sqrt(x2^2 * x3^2 / 16 + x4^2)",
        _shaft(),
    )
    second = 0.0104 + 0.00156 * _SCORES
    yield LimitState(
        "A product of two strengths",
        [("Normal", 78_064, 11_710), ("Normal", 0.0104, 0.00156)],
        "x0 * x1 - 146.14",
        float(_MASSES @ _NORMAL.cdf(np.sign(second) * (146.14 / second - 78_064) / 11_710)),
    )
    across = np.linspace(-5, 5, 4001)
    yield LimitState(
        "A series system of four branches",
        [("Normal", 0, 1)] * 2,
        "min(4.5 + 0.1 * (x0 - x1)^2 - abs(x0 + x1) / sqrt(2), 5 * sqrt(2) - abs(x0 - x1))",
        2 * _NORMAL.sf(5) + 2 * float(np.trapezoid(_NORMAL.pdf(across) * _NORMAL.sf(4.5 + 0.2 * across**2), across)),
    )
    yield LimitState(
        "A paraboloid in 100 dimensions",
        [("Normal", 0, 1)] * 100,
        f"0.1 * ({' + '.join(f'x{i}^2' for i in range(1, 100))}) - x0 - 4.5",
        float(_MASSES @ stats.chi2.cdf(10 * (_SCORES + 4.5), 99)),
    )


def _shaft() -> float:
    """The chance of the load that breaks it, averaged over the other four inputs by Gauss's rules."""
    evens, normals = np.polynomial.legendre.leggauss(16), np.polynomial.hermite_e.hermegauss(16)
    strength, diameter, length, torque = np.ix_(evens[0], *[normals[0]] * 3)
    moment = (75 + 5 * strength) * (39 + 0.1 * diameter) ** 3 / 10.186
    load = 4 * np.sqrt((moment**2 - (250e3 + 35e3 * torque) ** 2).clip(0)) / (400 + 0.1 * length)
    chances = stats.gumbel_r.sf(load, 1342, 273) @ normals[1] @ normals[1] @ normals[1] @ evens[1]
    return float(chances / (2 * math.tau**1.5))

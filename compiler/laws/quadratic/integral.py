"""The Gaussian integral of a quadratic exponent, in sympy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from lundberg.compiler.laws.symbolic import has_degree, numpy_function, sympy_maths

ROUNDING = 1e-13  # a coefficient that is this small a share of the largest is 0 but for the rounding of a rotation


@dataclass(frozen=True)
class GaussianIntegral:
    log_mean: Any
    mean: Any  # of the tilted normals, as a column
    covariance: Any


def gaussian_integral(exponent: Any, normals: Sequence[Any], *, stable: bool = False) -> GaussianIntegral:
    """log E exp(exponent), for a polynomial of degree two or less in symbols that stand for standard normals.

    Its coefficients may be any formulas. The work grows like a factorial of the most normals that products link.
    """
    import sympy

    size, origin = len(normals), dict.fromkeys(normals, sympy.S.Zero)
    gradient = sympy.Matrix([exponent.diff(normal) for normal in normals])
    slopes, precision = gradient.xreplace(origin), sympy.eye(size) - gradient.jacobian(normals)
    log_mean, covariance = exponent.xreplace(origin), sympy.zeros(size)
    for linked in precision.connected_components():
        block, own = precision.extract(linked, linked), slopes.extract(linked, [0])
        adjugate, determinant = block.adjugate(), block.det(method="berkowitz").expand()
        log_mean += (own.T * adjugate * own)[0].expand() / determinant / 2
        log_mean -= sympy_maths(stable=stable).log1p(determinant - 1) / 2
        for (i, j), entry in adjugate.todok().items():
            covariance[linked[i], linked[j]] = entry / determinant
    return GaussianIntegral(log_mean, covariance * slopes, covariance)


@cache
def one_square() -> tuple[tuple[Any, Any], tuple[Any, Any, Any]]:
    """The symbols a and b; log E exp(a z² + b z), and the mean and the variance of z under that tilt."""
    import sympy

    a, b, z = sympy.symbols("a b z")
    found = gaussian_integral(a * z**2 + b * z, [z], stable=True)
    return (a, b), (found.log_mean, found.mean[0], found.covariance[0])


@cache
def compiled_square() -> Callable[..., tuple[Any, ...]]:
    return numpy_function(*one_square())


def tilted_normals(
    exponent: Any, draws: Sequence[Any], mean: Any, root: Any, most_linked: int
) -> tuple[Any, Any, Any] | None:
    """log E exp(exponent) for draws = mean + root @ standard normals, and the draws' tilted mean and covariance.

    None unless the exponent has the degree two in them, and its products link at most so many normals.
    """
    import sympy

    if not has_degree(exponent, draws, 2):
        return None
    normals = sympy.Matrix([sympy.Dummy() for _ in range(root.cols)])
    gradient, centre = sympy.Matrix([exponent.diff(draw) for draw in draws]), dict(zip(draws, mean, strict=True))
    hessian = gradient.jacobian(draws)
    if most_linked == 1 and not (root.is_diagonal() and hessian.is_diagonal()):
        return None
    square = ((root.T * hessian.expand()).expand() * root / 2).expand()
    if _most_linked(square) > 1 and (rotation := _diagonalised(square)):
        root, square = root * rotation[0], rotation[1]
    if _most_linked(square) > most_linked:
        return None
    varying = normals.T * (square * normals + (root.T * gradient.xreplace(centre)).expand())
    found = gaussian_integral(exponent.xreplace(centre) + varying[0], list(normals))
    return found.log_mean, mean + root * found.mean, root * found.covariance * root.T


def _most_linked(square: Any) -> int:
    return max(map(len, square.connected_components()), default=0)


def _diagonalised(square: Any) -> tuple[Any, Any] | None:
    """The eigenvectors and the diagonal form of a matrix that is one formula times numbers."""
    import sympy

    parts: list[Mapping[Any, Any]] = [entry.as_coefficients_dict() if entry else {} for entry in square]
    if len(factors := set[Any]().union(*parts)) > 1:
        return None
    (factor,) = factors
    values, axes = np.linalg.eigh(np.reshape([float(part.get(factor, 0)) for part in parts], square.shape))
    values[np.abs(values) < ROUNDING * np.abs(values).max()] = 0
    return sympy.Matrix(axes), sympy.diag(*values.tolist()) * factor

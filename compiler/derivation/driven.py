"""The section on a driven walk's cumulant. Its equations are the transfer's own, in the user's symbols."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import sympy

from lundberg.compiler.derivation.record import Block, Grid, Section, Sentence
from lundberg.compiler.derivation.symbols import Symbols, require_short, subscripted
from lundberg.compiler.derivation.typeset import equation
from lundberg.compiler.driven.affine import Affine
from lundberg.compiler.driven.analysis import DrivenModel
from lundberg.compiler.driven.nodes import Nodes
from lundberg.compiler.driven.seasons import Seasons
from lundberg.compiler.driven.steady import Eigenfunctions, eigenfunctions
from lundberg.compiler.words import count
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.numerics.arrays import Floats

_TITLE = "The cumulant"
_SHOWN, _MOST_EQUATIONS = 8, 10  # nodes of a grid, and coefficients
_SHORT = 60  # operations in an equation that sympy is asked to solve
_DUST, _SAME = 1e-10, 1e-6  # of the largest coefficient; and between a root's formula and its number


def steady_section(model: DrivenModel, writer: Writer, theta: Floats) -> Section:
    """With the eigenfunction at the tilt `theta`."""
    transfer = model.long_run.transfer
    found = eigenfunctions(transfer, theta[None], model.problem.budget.deadline)
    if model.process.continuous:
        text = "exp(θ·S − t·Λ(θ))·r(X) is a martingale for the chain's eigenfunction r and its eigenvalue Λ(θ)."
    else:
        text = "The chain's eigenfunction r solves E[exp(θ·increment)·r(X′) | X] = exp(Λ(θ))·r(X)."
    if isinstance(transfer, Nodes):
        return Section(_TITLE, (Sentence(text), *_on_nodes(transfer, found)))
    assert isinstance(transfer, Affine)
    return Section(_TITLE, (Sentence(text), *_Riccati(transfer, writer).steady(theta, found)))


def timed_section(model: DrivenModel, writer: Writer) -> Section:
    return Section(_TITLE, tuple(_Riccati(model.affine, writer).timed()))


def _on_nodes(nodes: Nodes, found: Eigenfunctions) -> Iterator[Block]:
    yield Sentence(
        f"No exp(polynomial) solves this, so r is found on a grid of {count(len(nodes.kept), 'node')}. Its error costs "
        "variance and no bias, as the weights are the likelihood ratio of what is drawn. At the tilt below:"
    )
    order = np.lexsort(nodes.nodes[::-1])
    shown = order[np.unique(np.linspace(0, len(order) - 1, _SHOWN).astype(np.intp))]
    names = [state.name for state in nodes.form.process.states]
    rows = ((*(f"{x:.4g}" for x in nodes.nodes[:, i]), f"{found.coefficients[0, i]:.6g}") for i in shown)
    yield Grid((*names, "log r"), tuple(rows))


class _Riccati:
    def __init__(self, affine: Affine, writer: Writer) -> None:
        process, self.affine, self.size = affine.form.process, affine, len(affine.one)
        self.continuous, walks = process.continuous, len(process.walks)
        self.symbols = Symbols(writer, [sympy.Symbol(walk.name) for walk in process.walks])
        self.own = [sympy.Symbol(subscripted("c", place)) for place in range(self.size)]
        self.theta = [sympy.Symbol("θ" if walks == 1 else subscripted("θ", walk + 1)) for walk in affine.free]

    def steady(self, theta: Floats, found: Eigenfunctions) -> Iterator[Block]:
        try:
            exponent, images = self._formulas()
        except Unwritable as obstacle:
            yield Sentence(f"It is exp(a polynomial of degree 2 or less), which is not written out, as {obstacle}.")
            return
        seasonal = isinstance(self.affine, Seasons)
        name = "κ(t)" if seasonal else "Λ(θ)"
        if self.size > 1:
            yield Sentence("Sympy finds that a move keeps the form")
            yield equation("log r", exponent - self.own[0])
            yield Sentence("and matching the coefficients gives")
        images[0] = images[0].subs(self.own[0], 0)
        yield equation(name, images[0])
        for symbol, image in zip(self.own[1:], images[1:], strict=True):
            yield equation("0" if self.continuous else symbol.name, image)
        yield from self._legend()
        if isinstance(self.affine, Seasons):
            yield Sentence(f"Λ(θ) is the mean of κ(t) over its period of {self.affine.period:.6g}.")
        if self.size == 1 or not math.isfinite(found.value[0]):
            return
        values = found.coefficients[0]
        values = np.where(np.abs(values) < _DUST * np.abs(values).max(), 0.0, values)
        numbers = self.symbols.values | dict(zip(self.theta, theta[self.affine.free].tolist(), strict=True))
        solved = self._solved(images, dict(zip(self.own[1:], values[1:].tolist(), strict=True)), numbers)
        yield Sentence("The root under which the tilted chain is stable, with its value at the tilt below, is")
        for symbol, value in zip(self.own[1:], values[1:].tolist(), strict=True):
            yield equation(symbol.name, *filter(None, [solved.get(symbol)]), sympy.Float(value))
        if len(solved) == self.size - 1:
            yield equation(name, images[0].subs(solved))

    def timed(self) -> Iterator[Block]:
        yield Sentence(
            "No steady tilt serves, so paths follow h = E[exp(λ·(the target's side at the time aimed at))], where λ "
            "makes h at the start least. That is Chernoff's bound. Sympy finds that h keeps the form"
        )
        try:
            exponent, images = self._formulas()
            walks = [self.symbols.theta[walk] * tilt for walk, tilt in zip(self.affine.free, self.theta, strict=True)]
            yield equation("log h", exponent + sum(walks))
            yield Sentence("whose coefficients are carried back from that time by")
            for symbol, image in zip(self.own, images, strict=True):
                yield equation(f"−d{symbol}/dt" if self.continuous else f"{symbol} a step before", image)
            yield from self._legend()
        except Unwritable:
            yield Sentence("exp(a polynomial of degree 2 or less), whose equations are too long to write out.")

    def _legend(self) -> Iterator[Block]:
        if self.affine.form.noises:
            yield Sentence("Each K is the cumulant of draws for which it is computed as a number.")

    def _formulas(self) -> tuple[Any, list[Any]]:
        """The polynomial, and the image of each of its coefficients."""
        if self.size > _MOST_EQUATIONS:
            raise Unwritable(f"it has {self.size} coefficients")
        workings = self.affine.workings
        names = dict(zip(workings.unknowns, [*self.own, *self.theta], strict=True))
        wanted = set().union(*(formula.free_symbols for formula in (*self.affine.image, *workings.steps.values())))
        names |= {
            symbol: self.symbols.of(expr)
            for symbol, expr in workings.meanings.items()
            if symbol in wanted - workings.varying
        }
        for symbol, formula in workings.steps.items():
            names[symbol] = formula.xreplace(names)
            require_short([names[symbol]])
        images = [_tidy(image.xreplace(names)) for image in self.affine.image[: self.size]]
        return sum(c * self.symbols.of(m) for c, m in zip(self.own, self.affine.monomials, strict=True)), images

    def _solved(self, images: list[Any], values: dict[Any, float], numbers: dict[Any, float]) -> dict[Any, Any]:
        """The coefficients that follow one by one from a linear or quadratic equation, in c or in exp(c)."""
        gaps = {c: image - (0 if self.continuous else c) for c, image in zip(self.own[1:], images[1:], strict=True)}
        zeros = {c: sympy.S.Zero for c, value in values.items() if not value}
        solved = zeros if all(gaps[c].subs(zeros) == 0 for c in zeros) else {}
        for _ in values:
            for symbol in [symbol for symbol in values if symbol not in solved]:
                gap = gaps[symbol].subs(solved)
                if gap.free_symbols & values.keys() == {symbol} and sympy.count_ops(gap) <= _SHORT:
                    for root in _roots(gap, symbol):
                        with suppress(TypeError):  # it is complex, or holds a K
                            if math.isclose(float(root.subs(numbers)), values[symbol], rel_tol=_SAME):
                                solved[symbol] = root
        return solved


def _roots(gap: Any, symbol: Any) -> list[Any]:
    unknown = sympy.Dummy(positive=True)
    for value in (unknown, sympy.log(unknown)):
        top = sympy.numer(sympy.together(sympy.expand(gap.subs(symbol, value))))
        if (polynomial := top.as_poly(unknown)) is not None and polynomial.degree() <= 2:
            return [value.subs(unknown, _tidy(root)) for root in sympy.roots(polynomial)]
    return []


def _tidy(formula: Any) -> Any:
    """The shortest of a few cheap forms."""
    if sympy.count_ops(formula) > _SHORT:
        return formula
    return min(formula, sympy.factor_terms(formula), sympy.together(formula), key=sympy.count_ops)

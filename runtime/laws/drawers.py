"""Untilted samplers for the drawings of a rule, whose arguments may differ from lane to lane."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Expr, Leaf, Lookup, Op
from lundberg.runtime.laws.arguments import argument_values, checked_arguments, row_numbers
from lundberg.runtime.laws.curves.density import checked_density
from lundberg.runtime.laws.curves.rejection import CellSampler
from lundberg.runtime.laws.families.family import Family
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Argument, Density, ModelFault, Row, Site

MAX_DENSITIES = 500  # each form takes a quadrature and a table of its own
MAX_TERMS = 1e9  # each is drawn, so a larger sum would seem to hang
_TERMS_AT_ONCE = 1 << 18  # enough to hide Python's overhead, in little memory


class Drawer(Protocol):
    def draw(self, rng: np.random.Generator, frame: Frame, count: int) -> Floats:
        """Values of the shape (components, count). Raises `ModelFault` if an argument is invalid in some lane."""


@dataclass(frozen=True)
class NamedDrawer:
    family: Family
    arguments: tuple[Argument, ...]
    site: Site
    constant: tuple[Floats, ...] | None  # the checked values, if no lane can change them

    def draw(self, rng: np.random.Generator, frame: Frame, count: int) -> Floats:
        values = self.constant or checked_arguments(self.family, self.arguments, frame, self.site)
        with np.errstate(over="ignore", divide="ignore"):  # a very heavy tail can pass the largest double
            return np.atleast_2d(self.family.draw(rng, values, count))


@dataclass(frozen=True)
class RowDrawer:
    law: Row
    site: Site
    choice: AliasTable

    def draw(self, rng: np.random.Generator, frame: Frame, count: int) -> Floats:
        return self.choice.draw(rng, row_numbers(self.law, frame, count, self.site), (count,))[None].astype(np.float64)


@dataclass(frozen=True)
class DensityDrawer:
    """Builds one table for each set of values of the `inputs`, the states and draws that the density uses."""

    law: Density
    inputs: tuple[Leaf, ...]
    site: Site
    samplers: dict[tuple[float, ...], CellSampler] = field(default_factory=dict, compare=False)

    def draw(self, rng: np.random.Generator, frame: Frame, count: int) -> Floats:
        if not self.inputs:
            return self._sampler(()).draw(rng, None, count)
        inputs = np.broadcast_to(argument_values(self.inputs, frame), (len(self.inputs), count))
        cases, case_of = np.unique(inputs.T, axis=0, return_inverse=True)
        if len(cases) > MAX_DENSITIES:
            raise self._too_many()
        values = np.empty((1, count))
        for number, case in enumerate(cases):
            lanes = np.flatnonzero(case_of.ravel() == number)
            values[:, lanes] = self._sampler(tuple(case)).draw(rng, None, len(lanes))
        return values

    def _sampler(self, case: tuple[float, ...]) -> CellSampler:
        if case not in self.samplers:
            if len(self.samplers) >= MAX_DENSITIES:
                raise self._too_many()
            known = dict(zip(self.inputs, case, strict=True))
            law = Density(*(_fill(part, known) for part in (self.law.formula, self.law.low, self.law.high)))
            self.samplers[case] = CellSampler.build(*checked_density(law, self.site), np.zeros((1, 1)))
        return self.samplers[case]

    def _too_many(self) -> ModelFault:
        message = f"the density takes more than {MAX_DENSITIES} forms as the values it uses change"
        return ModelFault(self.site, message, "give one fixed density, and shift or scale its draw")


@dataclass(frozen=True)
class CompoundDrawer:
    count: Expr
    drawers: tuple[tuple[int, Drawer], ...]  # by key, in order
    size: tuple[Expr, ...]
    site: Site

    def draw(self, rng: np.random.Generator, frame: Frame, count: int) -> Floats:
        def terms(lanes: Ints) -> Floats:
            draws = {key: _take(values, lanes) for key, values in frame.draws.items()}
            states, walks = _take(frame.states, lanes), _take(frame.walks, lanes)
            inner = replace(
                frame, states=states, walks=walks, time=_take(np.atleast_1d(frame.time), lanes), draws=draws
            )
            for key, drawer in self.drawers:
                draws[key] = drawer.draw(rng, inner, len(lanes))
            return np.broadcast_to(argument_values(self.size, inner), (len(self.size), len(lanes)))

        return random_sums(np.broadcast_to(evaluate(self.count, frame), count), len(self.size), terms, self.site)


def random_sums(counts: Floats, components: int, terms: Callable[[Ints], Floats], site: Site) -> Floats:
    """Adds up `counts[i]` terms in lane i. `terms(lanes)` draws one term for each lane listed."""
    valid = (counts >= 0) & (counts <= MAX_TERMS) & (counts == np.floor(counts))
    if not valid.all():
        message = f"the count of Compound must be a whole number from 0 to 1e9, but it is {counts[~valid][0]:.12g}"
        raise ModelFault(site, message, "use a law of counts, such as Poisson or NegativeBinomial")
    ends = np.cumsum(counts.astype(np.intp))
    sums = np.zeros((components, len(counts)))
    for first in range(0, int(counts.sum()), _TERMS_AT_ONCE):
        lanes = np.repeat(np.arange(len(counts)), np.diff(ends.clip(first, first + _TERMS_AT_ONCE), prepend=first))
        for total, values in zip(sums, terms(lanes), strict=True):
            total += np.bincount(lanes, values, len(counts))
    return sums


def _take(values: Floats, lanes: Ints) -> Floats:
    return values[..., lanes] if values.size and values.shape[-1] > 1 else values


def _fill(expr: Expr, known: Mapping[Leaf, float]) -> Expr:
    match expr:
        case Op(name, operands):
            return Op(name, tuple(_fill(operand, known) for operand in operands))
        case Lookup(table, indices):
            return Lookup(table, tuple(_fill(index, known) for index in indices))
    return Const(known[expr]) if isinstance(expr, Leaf) and expr in known else expr

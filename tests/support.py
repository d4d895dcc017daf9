"""Shared by all tests."""

import math
import textwrap
from decimal import Decimal

import lundberg
from lundberg.compiler.lowering.model import lower
from lundberg.compiler.program import Program
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source


def _in_lines(text: str) -> str:
    """A test's model may be indented, or have its statements on one line between ` | `."""
    return textwrap.dedent(text).replace(" | ", "\n")


def program(text: str, /, **overrides) -> Program:
    """The lowered model."""
    return lower(parse(Source(_in_lines(text), "model.rare")), overrides)


def load(text: str, /, **params) -> lundberg.Model:
    return lundberg.loads(_in_lines(text), **params)


def run(text: str, method: str = "auto", query: str | None = None, /, **settings) -> lundberg.Result:
    return load(text).run(query, method=method, **{"seed": 1, "jobs": 1} | settings)


def assert_agrees(result: lundberg.Result, truth, truth_error: float = 0.0) -> None:
    """Within four standard errors of a number, a `Decimal` or another result. All errors are relative."""
    if isinstance(truth, lundberg.Result):
        truth, truth_error = truth.decimal, truth.rel_error
    error = math.hypot(result.rel_error, truth_error)
    assert result.status == "done" and error < 0.1, f"too rough to compare: {result}"
    off = float(result.decimal / Decimal(truth) - 1)
    assert abs(off) <= 4 * error + 1e-9, (
        f"{result.text} is off from {truth:.6g} by {off:+.3%}, with an error of {error:.3%}"
    )

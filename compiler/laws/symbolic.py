"""A family's formulas in sympy, and its cumulant compiled with the derivative that sympy takes."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from lundberg.runtime.laws.families.family import Maths, TiltableFamily


def sympy_maths(*, stable: bool = False) -> Maths:
    """The namespace for `family.cumulant` and `family.tilted`.

    To be read, a formula is plain. `stable` keeps `log1p`, `expm1` and the branches that guard against rounding.
    """
    import sympy

    shared = {"exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt}
    if not stable:
        return SimpleNamespace(
            log1p=lambda x: sympy.log(1 + x),
            expm1=lambda x: sympy.exp(x) - 1,
            guarded=lambda plain, *_: plain,
            **shared,
        )

    def guarded(plain: Any, *branches: tuple[Any, Any]) -> Any:
        return sympy.Piecewise(*branches, (plain, True))

    # sympy.codegen has these two as well, but takes long to import.
    log1p = type("log1p", (sympy.Function,), {"fdiff": lambda self, _=1: 1 / (1 + self.args[0])})
    expm1 = type("expm1", (sympy.Function,), {"fdiff": lambda self, _=1: sympy.exp(self.args[0])})
    return SimpleNamespace(log1p=log1p, expm1=expm1, guarded=guarded, **shared)


@cache
def compiled_cumulant(family: TiltableFamily) -> Callable[..., tuple[Any, Any]]:
    """A function of s and the arguments, giving the cumulant and its derivative."""
    import sympy
    from sympy.printing.numpy import NumPyPrinter

    s, *arguments = (sympy.Symbol(f"a{i}") for i in range(1 + len(family.parameters)))
    cumulant = family.cumulant(sympy_maths(stable=True), s, arguments)
    # Naming the module "numpy" would import all its submodules.
    printer = NumPyPrinter({"allow_unknown_functions": True})
    function: Callable[..., tuple[Any, Any]] = sympy.lambdify(
        (s, *arguments), (cumulant, cumulant.diff(s)), [{"numpy": np}], printer=printer, docstring_limit=0
    )
    return function

"""Numbers, formulas and the user's own words as Python source, in the form that `ruff format` leaves alone."""

import ast
import re
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sympy.printing.str import StrPrinter

from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import Const, Expr, Lookup, Op
from lundberg.runtime.formulas.margin import OfLaw

WIDTH = 88  # ruff's default
_WIDEST = 120  # of a line in the docstring that is no prose, such as a row of a matrix
_MOST_NUMBERS = 50_000  # of one array, which then fills some ten thousand lines
_LONGEST_FORMULA = 5_000  # characters; a formula that shares its parts can be huge once it is written out
_CHOICE = re.compile(r"«(!?\w+)\|([^«»]*)»")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_SPECIAL = {"normal_cdf": "special.ndtr", "normal_quantile": "special.ndtri"}


def template(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def chosen(text: str, features: Collection[str]) -> str:
    """The lines of a template, and the parts of them, that these features call for."""

    def holds(tag: str) -> bool:
        return (tag.removeprefix("!") in features) != tag.startswith("!")

    rows = (line.split("|", 1) for line in text.splitlines() if not line.startswith("#"))
    text = "".join(f"{line}\n" for gutter, line in rows if all(map(holds, gutter.split())))
    while _CHOICE.search(text):
        text = _CHOICE.sub(lambda choice: choice[2] * holds(choice[1]), text)
    return text


def array_text(values: ArrayLike, digits: int = 15) -> str:
    """With 15 digits, a sum such as 0.1 + 0.2 reads as it was meant."""
    values = np.asarray(values, dtype=np.float64)
    if values.size > _MOST_NUMBERS:
        raise NotApplicable(
            f"the file would list {values.size:,} numbers in one array, and the limit is {_MOST_NUMBERS:,}"
        )
    if values.ndim:
        return f"[{', '.join(array_text(part, digits) for part in values)}]"
    return f"{float(values) + 0.0:.{digits}g}".replace("inf", "np.inf").replace("e+", "e")


def wrapped(code: str, indent: int = 0) -> str:
    """Broken after commas where it can be. Every space in it must lie inside brackets, or in the first line."""
    lead, pieces, lines = " " * indent, [], [" " * indent]
    for piece in re.split(r"(?<=[\])],) " if "], " in code or "), " in code else r"(?<=,) ", code):
        pieces += textwrap.wrap(piece, WIDTH - indent - 4, break_long_words=False, break_on_hyphens=False)
    for piece in pieces:
        if lines[-1].strip() and len(lines[-1]) + len(piece) >= WIDTH:
            lines.append(f"{lead}    ")
        lines[-1] += " " * bool(lines[-1].strip()) + piece
    return "\n".join(lines)


def numpy_text(expr: Expr) -> str:
    """A formula in the variable x of a law. Params are written as their numbers."""

    def value(expr: Expr) -> str:
        if len(text := _value(expr)) > _LONGEST_FORMULA:
            raise NotApplicable("a formula of a draw is too long to print")
        return text

    def _value(expr: Expr) -> str:
        match expr:
            case Const(number):
                return f"({array_text(float(number))})"
            case Lookup(table, indices):
                places = ", ".join(f"np.int_({value(index)})" for index in indices)
                return f"np.array({array_text(table.values)})[{places}]"
            case Op(OfLaw()):
                raise NotApplicable("a step uses the `cdf` or the `quantile` of a law, which has no formula to print")
            case Op(name) if name in (*_COMPARISONS, "and", "or", "not"):
                return f"np.where({truth(expr)}, 1.0, 0.0)"
            case Op(str(name), operands) if name in _INFIX:
                return f"({f' {_INFIX[name]} '.join(map(value, operands))})"
            case Op("neg", (operand,)):
                return f"(-{value(operand)})"
            case Op("min" | "max" as name, (first, *others)):
                rest = others[0] if len(others) == 1 else Op(name, tuple(others))
                return f"np.{name}imum({value(first)}, {value(rest)})"
            case Op("where", (condition, then, otherwise)):
                return f"np.where({truth(condition)}, {value(then)}, {value(otherwise)})"
            case Op("select", (index, *options)):
                return f"np.choose(np.int_({value(index)}), [{', '.join(map(value, options))}])"
            case Op(str(name), (operand,)):
                return f"{_SPECIAL.get(name, f'np.{name}')}({value(operand)})"
        return "x"

    def truth(expr: Expr) -> str:
        match expr:
            case Op("and" | "or" as name, operands):
                return f"({f' {_INFIX[name]} '.join(map(truth, operands))})"
            case Op("not", (operand,)):
                return f"(~{truth(operand)})"
            case Op(str(name), (left, right)) if name in _COMPARISONS:
                return f"({value(left)} {_COMPARISONS[name]} {value(right)})"
        return f"({value(expr)} != 0)"

    return _tidied(value(expr))


class _NumPy(StrPrinter):  # type: ignore[misc]
    def _print_Function(self, call: Any) -> str:
        return f"np.{call.func.__name__}({self._print(call.args[0])})"

    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        return str(super()._print_Pow(power)).replace("sqrt", "np.sqrt").replace("np.np.", "np.")


def sympy_text(formula: Any) -> str:
    """One of the package's own formulas, whose powers are of names alone."""
    return _tidied(_NumPy().doprint(formula)).replace(" ** ", "**")


def _tidied(code: str) -> str:
    """With the usual spaces, and no bracket more than is needed. The text is parsed and never run."""
    return ast.unparse(ast.parse(code, mode="eval"))


def prose(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH - len('"""'), break_on_hyphens=False)


def indented(lines: Sequence[str]) -> list[str]:
    """By less, if that lets a wide matrix fit."""
    lead = " " if _WIDEST - 4 < max(map(len, lines)) < _WIDEST else "    "
    return [lead + line for line in lines]


def docstring(lines: Iterable[str]) -> str:
    """Whatever the lines hold stays text. The first must not begin with a space or a quote."""
    return '"""' + "".join(f"{part.rstrip()}\n" for line in lines for part in _escaped(line.expandtabs(4))) + '"""'


def _escaped(line: str) -> Iterator[str]:
    """In parts that fit the width. A character that is unseen, or turns text round, is written as its code."""
    part, width = "", 0
    for place, character in enumerate(line):
        if character == '"' and line[place : place + 2] == '""':
            character = '\\"'
        elif character == "\\" or not character.isprintable():
            character = character.encode("unicode_escape").decode()
        size = len(character) * (2 if unicodedata.east_asian_width(character[0]) in "WF" else 1)
        if width + size > _WIDEST or (character == " " and width > WIDTH and len(line) > _WIDEST):
            yield part
            part, width = " " * 8, 8
        part, width = part + character, width + size
    yield part

"""The arguments that several commands share, and how their text is read. NumPy is not imported until a model is."""

from __future__ import annotations

import glob
import math
import os
import time
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import lundberg
from lundberg.api.errors import UsageError
from lundberg.api.gallery import shipped
from lundberg.api.settings import METHOD_NAMES, MOST_POINTS
from lundberg.dsl.diagnostics import nearest, quote

if TYPE_CHECKING:
    from lundberg.api.model import Model

PICTURES = (".png", ".svg", ".pdf")
_LOADING_SECONDS = 2  # that loading gets under any time limit, so that a model's mistakes are told


def complete_example(incomplete: str) -> list[str]:
    return [name for name in shipped() if name.startswith(incomplete)]


def _complete_model(incomplete: str) -> list[str]:
    """An empty list lets the shell offer files, which come first."""
    return [] if not incomplete or glob.glob(f"{glob.escape(incomplete)}*") else complete_example(incomplete)


def _complete_method(incomplete: str) -> list[str]:
    return [name for name in METHOD_NAMES if name.startswith(incomplete)]


def _complete_query(ctx: typer.Context, incomplete: str) -> list[str]:
    try:
        queries = open_model(ctx.params.get("model") or ctx.args[0], None).queries
    except (lundberg.LundbergError, IndexError):
        return []
    return [name for name in queries if name.startswith(incomplete)]


ModelPath = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", autocompletion=_complete_model, help="A .rare file, or the name of a shipped example."
    ),
]
Queries = Annotated[
    list[str] | None,
    typer.Option("--query", "-q", metavar="NAME", autocompletion=_complete_query, help="Only this query. Repeatable."),
]
Query = Annotated[
    str | None, typer.Option("--query", "-q", metavar="NAME", autocompletion=_complete_query, help="Which query.")
]
Sets = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=EXPR", help="Override a param. Repeatable.")]
Sweeps = Annotated[
    list[str] | None,
    typer.Option("--sweep", metavar="NAME=VALUES", help="Vary a param: 1,2,5 or 10..100:10. Repeatable."),
]
WithSensitivity = Annotated[
    bool, typer.Option("--sensitivity", help="Add each query's elasticity in each param, the largest first.")
]
Method = Annotated[
    str, typer.Option("--method", metavar="NAME", autocompletion=_complete_method, help=f"{', '.join(METHOD_NAMES)}.")
]
RelError = Annotated[
    float | None,
    typer.Option("--rel-error", metavar="E", help="Stop at this standard error over the value.  [default: 0.01]"),
]
PathCount = Annotated[float | None, typer.Option("--paths", metavar="N", help="Run exactly this many paths instead.")]
Confidence = Annotated[float, typer.Option("--confidence", metavar="C", help="The level of the intervals.")]
Jobs = Annotated[
    int | None, typer.Option("--jobs", metavar="N", help="Worker processes. By default a long run takes all cores.")
]
ClusterAddress = Annotated[str | None, typer.Option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", help="By default one is drawn and reported.")]
MaxSeconds = Annotated[float, typer.Option("--max-seconds", metavar="S", help="The time limit for each query.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Draw to a .png, .svg or .pdf file.")]


def open_model(name: str, sets: list[str] | None, seconds: float = math.inf) -> Model:
    from lundberg.api.boundary import public_errors
    from lundberg.runtime.cutoff import within

    if not os.path.exists(name) and name not in shipped() and (close := nearest(name, shipped())):
        raise UsageError(f"there is no file or example {quote(name)}; did you mean the example `{close}`?")
    load = partial(lundberg.load, name, **assignments("--set", sets))
    with public_errors():
        return within(time.monotonic() + max(seconds, _LOADING_SECONDS), load)


def chosen_queries(model: Model, names: list[str] | None) -> list[str]:
    from lundberg.api.names import require_query

    if not (names or model.queries):
        raise UsageError("the model has no query; add one, such as `query ruin = P(ever U < 0)`")
    return [require_query(model.program, name) for name in dict.fromkeys(names or model.queries)]


def assignments(flag: str, items: list[str] | None) -> dict[str, str]:
    """A later value for a name replaces an earlier one."""
    found = {}
    for item in items or ():
        name, _, text = (part.strip() for part in item.partition("="))
        if not (name and text):
            raise UsageError(f"{flag} takes NAME=VALUE, as in `{flag} u=100`, not {item!r}")
        found[name] = text
    return found


def grid_beside(sweep: list[str] | None, sets: list[str] | None, sensitivity: bool) -> dict[str, list[str]]:
    """The sweep's grid, if the other flags allow it."""
    grid = sweep_grid(sweep)
    if both := grid.keys() & assignments("--set", sets):
        raise UsageError(f"`{both.pop()}` is both set and swept")
    if grid and sensitivity:
        raise UsageError("ask for --sweep or --sensitivity, not both; a query `elasticity(q, p)` can be swept")
    return grid


def tilt_numbers(text: str | None) -> list[float] | None:
    def number(word: str) -> float:
        top, slash, bottom = word.partition("/")
        return float(top) / float(bottom) if slash else float(top)

    if text is None:
        return None
    inner = text.replace("−", "-").strip().lstrip("[(").rstrip("])")
    try:
        return [number(word) for word in inner.split("," if "," in inner else None)]
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"--tilt takes a number for each walk, as in 0.2 or [1, 0], not {text!r}") from None


def sweep_grid(items: list[str] | None) -> dict[str, list[str]]:
    """Each param's values as formulas, from `1,2,5`, `10..100:10` or a mix."""
    texts = assignments("--sweep", items)
    if len(texts) < len(items or ()):
        raise UsageError("a param is swept twice; list its values in one --sweep, with commas between")
    return {name: [value for part in _split(text) for value in _expand(part)] for name, text in texts.items()}


def _split(text: str) -> list[str]:
    """At the commas outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    if not all(map(str.strip, parts)):
        raise UsageError(f"the sweep {text!r} has an empty value")
    return [part.strip() for part in parts]


def _expand(part: str) -> list[str]:
    if ".." not in part or '"' in part:
        return [part]
    ends, _, stride = part.partition(":")
    try:
        first, last = map(_exact, ends.split(".."))
        step = _exact(stride) if stride else Fraction(1 if last >= first else -1)
        count = (last - first) // step + 1
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"a range is FIRST..LAST:STEP in plain numbers, as in 10..100:10, not {part!r}") from None
    if count < 1:
        raise UsageError(f"the step of {part!r} leads away from its end")
    if count > MOST_POINTS:
        raise UsageError(f"a sweep has at most {MOST_POINTS:,} points, and {part!r} has more")
    values = (first + place * step for place in range(count))
    return [str(value) if value.denominator == 1 else repr(float(value)) for value in values]


def _exact(text: str) -> Fraction:
    """0.1 as 1/10. The detour through a double bounds the exponent."""
    return Fraction(repr(float(text)))

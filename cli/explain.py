"""`lundberg explain`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lundberg.api.errors import Refused, TimeLimit, UsageError
from lundberg.api.writing.files import require_writable, write_whole
from lundberg.cli import options
from lundberg.cli.output import print_file, print_json, tell
from lundberg.cli.progress import Bar

if TYPE_CHECKING:
    from lundberg.api.queries.explain import Explanation

Latex = Annotated[bool, typer.Option("--latex", help="Print a LaTeX document.")]
Tilt = Annotated[
    str | None, typer.Option("--tilt", metavar="VECTOR", help="Rate a tilt of your own, such as 0.2 or [1, 0].")
]


def explain(
    model: options.ModelPath,
    query: options.Queries = None,
    sets: options.Sets = None,
    as_json: options.Json = False,
    as_latex: Latex = False,
    tilt: Tilt = None,
    plot: options.Plot = None,
) -> int:
    """Derive each query's estimator, step by step."""
    from lundberg.api.display.explain_latex import latex_document
    from lundberg.api.display.explain_text import text_of
    from lundberg.api.names import require_query

    if as_json and as_latex:
        raise UsageError("ask for --json or --latex, not both")
    if plot:
        require_writable(plot, options.PICTURES)
    own = options.tilt_numbers(tilt)
    loaded = options.open_model(model, sets)
    names = [require_query(loaded.program, name) for name in dict.fromkeys(query or loaded.queries or [""])]
    with Bar():
        explanations = [loaded.explain(name, tilt=own) for name in names]
    if plot:
        _draw(explanations, plot)
    derivations = [explanation.derivation for explanation in explanations]
    if as_json:
        print_json({"explanations": [explanation.to_json() for explanation in explanations]})
    elif as_latex:
        print_file(f"{latex_document(derivations)}\n")
    else:
        print(text_of(derivations))
    if any(derivation.refused for derivation in derivations):
        return Refused.exit_status
    return 0 if all(derivation.method for derivation in derivations) else TimeLimit.exit_status


def _draw(explanations: Sequence[Explanation], path: Path) -> None:
    from lundberg.api.display.plots import picture

    chosen = next((each for each in explanations if each.tilt is not None), explanations[0])
    write_whole(path, picture(chosen.plot(), path.suffix))
    if len(explanations) > 1:
        tell(f"{path} shows {chosen.derivation.query}; --query picks another")

"""`lundberg paths`."""

from typing import Annotated

import typer

from lundberg.api.writing.files import require_writable, write_whole
from lundberg.cli import options
from lundberg.cli.output import print_file, tell
from lundberg.cli.progress import Bar


def paths(
    model: options.ModelPath,
    query: options.Query = None,
    sets: options.Sets = None,
    n: Annotated[int, typer.Option("-n", metavar="N", help="How many paths.")] = 20,
    seed: options.Seed = None,
    max_seconds: options.MaxSeconds = 60,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> int:
    """Draw paths on which the event happens."""
    if plot:
        require_writable(plot, options.PICTURES)
    loaded = options.open_model(model, sets, max_seconds)
    with Bar():
        sample = loaded.paths(query, n, seed=seed, max_seconds=max_seconds)
    if plot:
        from lundberg.api.display.plots import picture

        write_whole(plot, picture(sample.plot(), plot.suffix))
    if as_csv:
        print_file(sample.to_csv())
        if seed is None:
            tell(f"seed {sample.seed}")
    else:
        print(sample)
    for warning in sample.warnings:
        tell(f"warning: {sample.query}: {warning}")
    return 0 if sample.complete else 3

"""`lundberg examples`."""

from typing import Annotated

import typer

from lundberg.api.errors import UsageError
from lundberg.api.gallery import data_files, question, shipped
from lundberg.cli.options import complete_example
from lundberg.cli.output import print_file, tell
from lundberg.dsl.diagnostics import nearest, quote


def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", autocompletion=complete_example)] = None,
) -> None:
    """List the shipped models, or print one."""
    paths = shipped()
    if name is None:
        width = max(map(len, paths))
        for stem, path in paths.items():
            print(f"{stem:<{width}}  {question(path)}")
        tell("\n`lundberg run NAME` answers one, and `lundberg examples NAME > mine.rare` copies it.")
        return
    stem = name.removesuffix(".rare")
    if stem not in paths:
        close = nearest(stem, paths)
        hint = f"did you mean `{close}`?" if close else "`lundberg examples` lists them"
        raise UsageError(f"there is no example {quote(name)}; {hint}")
    print_file(paths[stem].read_text(encoding="utf-8"))
    for data in data_files(paths[stem]):
        tell(f"note: a copy of this model needs {data} beside it")

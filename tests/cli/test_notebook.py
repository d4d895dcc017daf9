"""The shipped notebook runs in a real kernel, followed by cells with mistakes."""

from importlib.resources import files

import nbformat
import pytest
from nbclient import NotebookClient

MISTAKES = {
    "%%lundberg m\ntime discrete\nparam a = b": "<m>:3:11: error: `b` is not declared",
    "%%lundberg\ntime discrete": "Missing argument 'NAME'",
    "%%lundberg 2x\ntime discrete": "cannot be a Python variable",
    "%%lundberg m --rel-error 5\ntime discrete": "between 0 and 1",
}


@pytest.fixture(scope="module")
def outputs():
    notebook = nbformat.reads((files("lundberg.examples") / "capital.ipynb").read_text(encoding="utf-8"), 4)
    notebook.cells += map(nbformat.v4.new_code_cell, MISTAKES)
    NotebookClient(notebook, allow_errors=True).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebook_shows_tables_and_plots_and_mistakes_have_no_traceback(outputs):
    _, (answers,), (bars,), (paths,), (table, curve), *mistakes = outputs
    assert "capital" in answers.data["text/html"]
    assert f"{(1 / 0.7 - 1) / (0.7**-100 - 1):.6e}"[:7] in table.data["text/html"]
    assert all("image/png" in each.data for each in (bars, paths, curve))
    for (shown,), words in zip(mistakes, MISTAKES.values(), strict=True):
        assert shown.output_type == "stream" and words in shown.text

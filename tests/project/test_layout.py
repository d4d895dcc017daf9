"""What import-linter cannot hold. The layers themselves are in `pyproject.toml`."""

import ast
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

from lundberg.compiler.methods.table import METHODS

ROOT = Path(__file__).parents[2]
SOURCE = [path for folder in ("api", "cli", "compiler", "dsl", "runtime") for path in (ROOT / folder).rglob("*.py")]


def subfolders(folder):
    return {path.parent.name for path in (ROOT / folder).glob("*/__init__.py")}


@pytest.mark.parametrize("folder", ["api", "compiler", "runtime"])
def test_few_files_lie_loose(folder):
    assert len([path for path in (ROOT / folder).iterdir() if path.is_file()]) <= 15


def test_a_method_is_one_row_and_one_folder_on_each_side():
    names = [method.name.replace("-", "_") for method in METHODS]
    assert sorted(names) == sorted(subfolders("compiler/methods"))
    assert subfolders("runtime/methods") <= set(names)


def test_no_two_classes_share_a_name():
    """But for syntax nodes, which are written `tree.Rule` and are named after what they lower to."""
    trees = (ast.parse(path.read_text()) for path in SOURCE if path != ROOT / "dsl" / "tree.py")
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_source_archive_holds_every_source_file():
    assert set(SOURCE) <= {Path(file.path) for file in SdistBuilder(str(ROOT)).recurse_included_files()}


def test_the_wheel_holds_every_source_file_and_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        assert {f"lundberg/{path.relative_to(ROOT)}" for path in SOURCE} <= set(archive.namelist())
        archive.extractall(tmp_path)
    code = "import lundberg; print(lundberg.__file__, lundberg.load('cramer_lundberg').run('ruin').text)"
    ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert ran.stdout.split() == [str(tmp_path / "lundberg" / "__init__.py"), "1.648922898e-9"]


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from lundberg.cli.app import execute; execute(['run', '--help'])", {"numpy", "lark", "rich"}),
        ("import lundberg.runtime.execution.remote", {"lark", "scipy", "lundberg.compiler"}),
        (
            "from lundberg.cli.app import execute; assert not execute('run cramer_lundberg -q ruin --paths 9'.split())",
            {"matplotlib", "scipy", "sympy", "distributed", "loky"},
        ),
    ],
    ids=["help", "worker", "run"],
)
def test_start_up_imports_only_what_it_needs(code, unwanted, tmp_path):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()
    assert not unwanted.intersection(loaded)

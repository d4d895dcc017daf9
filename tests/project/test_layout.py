import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
LAYERS = set(SETUP["package-dir"].values())
MAY_IMPORT = {
    "cli": {"cli", "api", "dsl", "runtime"},
    "api": {"api", "compiler", "dsl", "runtime", "examples"},
    "compiler": {"compiler", "dsl", "runtime"},
    "dsl": {"dsl", "grammars"},
    "runtime": {"runtime"},
}


def imports(folder):
    """Each file with each dotted name that it imports, at any depth."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_go_one_way(folder):
    own = [(path, parts) for path, parts in imports(folder) if parts[0] == "lundberg"]
    layers = {(path, parts[1] if LAYERS.intersection(parts[1:2]) else "api") for path, parts in own}
    assert layers
    assert not {(path, layer) for path, layer in layers if layer not in MAY_IMPORT[folder]}


def test_the_runtime_needs_none_of_the_compilers_libraries():
    assert not {(path, parts[0]) for path, parts in imports("runtime") if parts[0] in ("lark", "sympy", "networkx")}


def test_every_package_folder_is_installed():
    found = {
        ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for package, folder in SETUP["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert found == set(SETUP["packages"])


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from lundberg.cli.app import execute; execute(['run', '--help'])", {"numpy", "lark", "rich"}),
        ("import lundberg.runtime.execution.remote", {"lark", "scipy", "lundberg.compiler"}),
        (
            "from lundberg.cli.app import execute; assert not execute('run cramer_lundberg -q ruin --paths 9'.split())",
            {"matplotlib", "scipy.stats", "distributed", "loky"},
        ),
    ],
    ids=["help", "worker", "run"],
)
def test_start_up_imports_only_what_it_needs(code, unwanted, tmp_path):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()
    assert not unwanted.intersection(loaded)

"""The manual's models, commands and Python run, its shown answers are the real ones, and its links resolve.

A `text` block is never run. A block with a `time` line is a model, which is saved for the page's later commands if it
opens with `# NAME.rare`. A line `lundberg ...` or `$ lundberg ...` is a command, and the lines up to the next command
in a `console` block are its output. A command that should fail ends in `# exit status N`.
"""

import math
import re
import shlex
import textwrap
from decimal import Decimal
from pathlib import Path

import pytest

import lundberg
from lundberg.cli.app import execute
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\$ )?lundberg (.*)\n", re.MULTILINE)
NUMBER = r"-?\d[\d.]*(?:e-?\d+)?"
# `name = value`, perhaps with an interval; or a sweep's row, in which a value stands before its interval.
ANSWER = re.compile(
    rf"^\w+ = ({NUMBER})(?:  \(.* interval ({NUMBER}) to ({NUMBER}))?|  ({NUMBER}) +({NUMBER}) to ({NUMBER})  ",
    re.MULTILINE,
)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@each_page
def test_the_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for kind, block in FENCED.findall(page.read_text(encoding="utf-8")):
        block = textwrap.dedent(block)
        if kind == "python":
            exec(block, variables)
        elif kind == "" and re.search("^time (discrete|continuous)", block, re.MULTILINE):
            compile_and_save(block)
        elif kind != "text":
            _, *parts = COMMAND.split(block)
            for line, shown in zip(parts[::2], parts[1::2], strict=True):
                printed = run(line, capsys, in_full=page.stem == "README")
                if kind == "console":
                    assert_same_answers(shown, printed)


@each_page
def test_the_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(re.findall(r"\]\((.*?)\)", prose(PAGES[0])))


@pytest.mark.parametrize(
    "wrong",
    [
        "q = 2.30e-9  (95 % interval 2.29e-9 to 2.31e-9; error 0.2 %)",
        "q = 2.2e-9",
        "q  30  2.0e-10  1.9e-10 to 2.1e-10  2 %",
        "r = 1\nq = 2.23e-9  (95 % interval 2.22e-9 to 2.24e-9; error 0.2 %)",
    ],
)
def test_a_stale_answer_is_caught(wrong):
    with pytest.raises(AssertionError):
        assert_same_answers(wrong, "q = 2.232e-9  (95 % interval 2.226e-9 to 2.237e-9; error 0.12 %)")


def compile_and_save(text):
    if name := re.match(r"# (\S+\.rare)", text):
        Path(name[1]).write_text(text, encoding="utf-8")
    model = lundberg.loads(text)
    for query in filter(model.program.is_direct, model.queries):
        plan_query(model.program, query, "auto", Budget())


def run(line, capsys, in_full):
    """Unless it runs in full, a command that leaves its precision open gets few paths."""
    words = shlex.split(line, comments=True)
    if words[0] == "run" and not in_full and not {"--paths", "--rel-error"} & set(words):
        words += ["--paths", "1000"]
    expected = re.search(r"# exit status (\d+)", line)
    capsys.readouterr()
    status = execute(words)
    out, err = capsys.readouterr()
    assert status == (int(expected[1]) if expected else 0), f"lundberg {line}\n{err}"
    return out


def assert_same_answers(shown, printed):
    """Within four standard errors, a 95 % interval being four wide. A page may leave out the last answers."""
    ours, real = answers(shown), answers(printed)
    assert len(ours) <= len(real), printed
    for (value, width), (truth, true_width) in zip(ours, real, strict=False):
        assert abs(value / truth - 1) <= math.hypot(width, true_width) + 1e-8 if truth else not value, printed


def answers(output):
    """Each value, with its interval's width as a share of it."""
    found = []
    for groups in ANSWER.findall(output):
        value, *ends = (Decimal(number) for number in groups if number)
        found.append((value, float((ends[1] - ends[0]) / value) if ends and value else 0.0))
    return found


def prose(page):
    return re.sub("`[^`]*`", "", FENCED.sub("", page.read_text(encoding="utf-8")))


def anchors(page):
    headings = re.findall("^#+ (.*)", FENCED.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

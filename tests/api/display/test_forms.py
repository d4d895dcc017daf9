import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import load

import lundberg
from lundberg.api.errors import UsageError
from lundberg.api.queries import explain
from lundberg.cli.app import execute
from lundberg.compiler import pipeline
from lundberg.compiler.derivation.typeset import escaped
from lundberg.runtime.spec import OutOfTime

COLUMN = r"$5 & 10% \input{x} <b>#_^~"
NAMES = f"""time continuous
param θ = 0.25, Prämie_1 = 9, 保险 = 20, input = 1
param data = csv("claims.csv", column="{COLUMN}")
state état_ in {{été, hiver_dur}} = été
transitions état_ = [[-input, input], [θ, -θ]]
walk Kapital_ß = 保险
drift Kapital_ß = Prämie_1
rate 1 + état_: Kapital_ß -= Empirical(data=data)
query руина_1 = P(ever Kapital_ß < 0)
"""


def walk(step, query="P(ever S > 10)", walks="S = 0"):
    return load(f"time discrete | walk {walks} | step: {step} | query q = {query}")


@pytest.fixture
def named(tmp_path):
    (tmp_path / "claims.csv").write_text("\n".join([COLUMN, *(str(size / 100) for size in range(1, 500))]))
    (tmp_path / "model.rare").write_text(NAMES, encoding="utf-8")
    return lundberg.load(tmp_path / "model.rare").explain(tilt=-0.1)


def test_a_users_text_stays_text(named):
    assert COLUMN in str(named) and COLUMN in named.to_json()["tilted_model"]
    assert json.loads(json.dumps(named.to_json(), allow_nan=False))["query"] == "руина_1"
    assert "<b>" not in named._repr_html_() and "&lt;b&gt;" in named._repr_html_()
    body = named.to_latex().partition(r"\begin{document}")[2]
    assert r"\$5 \& 10\% \textbackslash{}input\{x\}" in body
    assert not re.search(r"\\input|(?<!\\)[%#]", body)


def test_each_special_sign_is_escaped():
    assert escaped("a_b^c{}~θ保") == r"a\_b\textasciicircum{}c\{\}\textasciitilde{}\ensuremath{\theta}\glyph{4FDD}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(named, tmp_path):
    (tmp_path / "derivation.tex").write_text(named.to_latex(), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "-no-shell-escape", "derivation.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL, timeout=120)
    assert done.returncode == 0, done.stdout[-600:]


def test_the_forms_agree(capsys):
    outputs = []
    for form in ([], ["--json"], ["--latex"]):
        assert execute(["explain", "cramer_lundberg", "-q", "ruin", "-q", "adjustment", "--tilt", "-1/10", *form]) == 0
        outputs.append(capsys.readouterr().out)
    text, (ruin, _), latex = outputs[0], json.loads(outputs[1])["explanations"], outputs[2]
    assert ruin["tilt"] == pytest.approx([-0.2]) and ruin["rating"]["verdict"] == "wasteful"
    for block in (block for section in ruin["sections"] for block in section["blocks"]):
        assert " ".join(block["text"].split()) in " ".join(text.split())
        if block["kind"] != "listing":
            assert block.get("latex", escaped(block["text"])) in latex
    assert text.count("The tilted model\n") == 1 and "As for ruin:" in text


@pytest.mark.parametrize(
    "options", [["--json", "--latex"], ["--tilt", "1,2"], ["--tilt", "1/0"], ["--plot", "a.txt"], ["-q", "riun"]]
)
def test_a_bad_call(options):
    assert execute(["explain", "cramer_lundberg", *options]) == 2


def test_a_refusal_and_a_wait_have_their_exit_statuses(tmp_path, monkeypatch, capsys):
    path = tmp_path / "model.rare"
    path.write_text("time discrete\nwalk S = 0\nstep: S -= 1\nquery q = E(t given ever S > 1)")
    assert execute(["explain", str(path)]) == 1
    assert "The query is refused" in capsys.readouterr().out

    def too_slow(*_):
        raise OutOfTime

    monkeypatch.setattr(pipeline, "plan_query", too_slow)
    assert execute(["explain", "cramer_lundberg", "-q", "ruin"]) == 3
    assert "θ = 1/c - 1/mean_claim" in capsys.readouterr().out


def lines_of(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_the_plot_of_one_walk_is_its_cumulant():
    (axes,) = walk("S += Normal(mean=-1, sd=1)").explain().plot().axes
    theta, value = lines_of(axes)["cumulant Λ(θ)"].T
    assert value == pytest.approx(theta**2 / 2 - theta, abs=1e-9)
    assert lines_of(axes)["tilt θ = 2"] == pytest.approx(np.array([[2, 0]]))


def test_the_plot_of_a_heavy_tail_ends_at_zero(monkeypatch):
    monkeypatch.setattr(explain, "quick_estimate", lambda plan: None)
    (axes,) = walk("S += Lomax(shape=3, scale=1) - 1").explain().plot().axes
    theta, value = lines_of(axes)["cumulant Λ(θ)"].T
    assert (np.isnan(value) == (theta > 0)).all()


def test_the_plot_of_two_walks_marks_the_dominating_points():
    model = walk("S += MvNormal(mean=[-1, -2], cov=identity(2))", "P(ever max(S) > 10)", "S = [0, 0]")
    tilts, places = map(lines_of, model.explain().plot().axes)
    assert np.vstack([tilts["dominating tilt (2, 0)"], tilts["other tilts"]]) == pytest.approx(np.diag([2, 4]))
    assert places["other points"] == pytest.approx(np.array([[-5, 10]]))


def test_what_cannot_be_plotted_says_why():
    with pytest.raises(UsageError, match="one or two walks, and the model has 3"):
        walk("S += MvNormal(mean=-1, cov=identity(3))", "P(ever S[0] > 9)", "S = [0, 0, 0]").explain().plot()
    with pytest.raises(UsageError, match="rules that read `t`"):
        walk("S += Normal(mean=-t, sd=1)", "P(S > -1 at 1)").explain().plot()

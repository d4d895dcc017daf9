import base64
import csv
import io
import json
import math
import os
import pty
import re
import shlex
import shutil
import signal
import subprocess
import sys
from html import unescape

import pytest

import lundberg
from lundberg.cli.app import execute
from lundberg.cli.options import sweep_grid
from lundberg.compiler import pipeline

RUIN = "run cramer_lundberg --query ruin --method tilt"
MARKED_UP = """# </pre><script>document.title = "changed"</script><img src=x> $\\nosuch$
time continuous
param u = 10
walk Überschuss = u
drift Überschuss = 1.25
rate 1: Überschuss -= Exponential(mean=1)
query ruin = P(ever Überschuss < 0)
"""


@pytest.fixture
def call(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        found = execute(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err or out
        assert "Traceback" not in err
        return strict(out) if "--json" in line else out, err

    return call


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_the_contracts_keys(call):
    document, err = call(f"{RUIN} --set u=2*10 --seed 7 --json")
    (result,) = document["results"]
    assert (document["version"], document["seed"], err) == (lundberg.__version__, 7, "")
    assert (result["query"], result["params"]["u"], result["method"], result["warnings"]) == ("ruin", 20, "tilt", [])
    assert result["value"] == pytest.approx(0.8 * math.exp(-4), rel=4 * result["rel_error"])
    assert result["log10_interval"] == pytest.approx([math.log10(end) for end in result["interval"]])
    assert result["paths"] > 0 < result["seconds"]


def test_text_reports_the_seed_that_it_drew(call):
    out, _ = call(f"{RUIN} --set u=20 --paths 1e3")
    seed = re.search(r"1,000 paths, seed (\d+)", out)[1]
    assert out.startswith("ruin = 0.01")
    assert call(f"{RUIN} --set u=20 --paths 1e3 --seed {seed}")[0].splitlines()[0] == out.splitlines()[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run", "MODEL"),
        ("run missing.rare", "missing.rare"),
        ("run cramer_lundburg", "did you mean the example `cramer_lundberg`"),
        ("walk cramer_lundberg", "No such command"),
        (f"{RUIN} --sed 1", "--sed"),
        (f"{RUIN} --seed one", "--seed"),
        (f"{RUIN} --set u", "NAME=VALUE"),
        (f"{RUIN} --set uu=1", "uu"),
        (f"{RUIN} --set u=1 --sweep u=1,2", "both set and swept"),
        (f"{RUIN} --sweep u=1..9:0", "FIRST..LAST:STEP"),
        (f"{RUIN} --sweep u=1..1e30:1", "at most"),
        (f"{RUIN} --query nothing", "no query"),
        (f"{RUIN} --paths inf", "whole number"),
        (f"{RUIN} --jobs 0", "jobs"),
        (f"{RUIN} --max-seconds 0", "positive"),
        (f"{RUIN} --rel-error 1e-9 --plot nowhere/a.png", "cannot write"),
        (f"{RUIN} --rel-error 1e-9 --report model.rare", ".html"),
    ],
)
def test_bad_calls_exit_with_2_as_text_or_json(call, line, words):
    out, err = call(line, 2)
    assert not out
    assert words in err
    (error,) = call(f"{line} --json", 2)[0]["errors"]
    assert set(error) == {"file", "line", "column", "message", "hint"}


def test_one_refusal_does_not_lose_the_other_queries(call):
    document, _ = call("run buffer --query fills --query survival --method regenerative --rel-error 0.1 --json", 1)
    assert [result["status"] for result in document["results"]] == ["failed", "done"]


def test_out_of_time_prints_the_results_so_far(call, monkeypatch):
    from lundberg.runtime.execution import chunks

    run = chunks.Chunk.run
    monkeypatch.setattr(chunks.Chunk, "run", lambda c, sampler, end: run(c, sampler, end if c.index < 2 else 0.0))
    document, err = call(f"{RUIN} --set u=20 --rel-error 1e-6 --seed 1 --json", 3)
    (result,) = document["results"]
    assert result["value"] == pytest.approx(0.8 * math.exp(-4), rel=4 * result["rel_error"])
    assert "came before the precision" in err


def test_an_unexpected_exception_is_one_line(call, monkeypatch):
    monkeypatch.delenv("LUNDBERG_DEBUG", raising=False)
    monkeypatch.setattr(pipeline, "choose", lambda *_: 1 / 0)
    (line,) = call(RUIN, 70)[1].splitlines()
    assert "internal error: ZeroDivisionError" in line


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2,5", ["1", "2", "5"]),
        ("0.1..0.3:0.1", ["0.1", "0.2", "0.3"]),
        ("3..1,10..25:10", ["3", "2", "1", "10", "20"]),
        ("[1, 2],max(1, 2)", ["[1, 2]", "max(1, 2)"]),
    ],
)
def test_sweep_values(text, values):
    assert sweep_grid([f"u={text}"]) == {"u": values}


def test_a_sweep_as_csv_with_a_plot_and_a_failing_point(call, tmp_path):
    out, err = call("run buffer --query fills --sweep size=2,=oops,1000 --csv --plot curve.svg", 2)
    first, bad, last = csv.DictReader(io.StringIO(out))
    assert float(first["value"]) == pytest.approx(0.3)
    assert (bad["size"], bad["status"]) == ("'=oops", "failed")
    assert float(last["log10"]) == pytest.approx(math.log10(4 / 3) - 1000 * math.log10(7 / 3))
    assert "size = =oops" in err
    assert "<svg" in (tmp_path / "curve.svg").read_text()


def test_check(call):
    checks = call("check cramer_lundberg --json")[0]["checks"]
    assert {check["query"] for check in checks} >= {"ruin", "capital"}
    assert all(set(check) == {"query", "name", "status", "detail"} for check in checks)


def test_examples_and_version(call):
    assert "cramer_lundberg" in call("examples")[0]
    assert "ruin" in lundberg.loads(call("examples cramer_lundberg")[0]).queries
    assert "generated_claims.csv" in call("examples claims_data")[1]
    assert "did you mean" in call("examples cramer_lundburg", 2)[1]
    assert call("--version")[0] == f"lundberg {lundberg.__version__}\n"


def test_paths_as_csv_with_a_plot(call, tmp_path):
    out, _ = call("paths gaussian_orthant --set b=3 -n 4 --seed 1 --csv --plot paths.png")
    ends = {row["path"]: row for row in csv.DictReader(io.StringIO(out))}
    assert list(ends) == ["1", "2", "3", "4"]
    assert all(max(float(row["S[0]"]), float(row["S[1]"])) < -3 for row in ends.values())
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "a <b> model.rare").write_text(MARKED_UP, encoding="utf-8")
    words = ["run", str(folder / "a <b> model.rare"), "--sweep", "u=5,10", "--method", "tilt", "--rel-error", "0.02"]
    assert execute([*words, "--report", str(folder / "report.html")]) == 0
    return folder / "report.html"


def test_the_report_stands_alone_and_its_command_repeats_it(report, call):
    page = report.read_text(encoding="utf-8")
    assert not re.search("<script|<link|<b>|<img src=x", page)
    images = re.findall(r'<img [^>]*src="data:image/png;base64,([^"]+)"', page)
    assert len(images) == page.count("<img") >= 2
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)
    command = unescape(re.search("<pre>lundberg (run .*)</pre>", page)[1])
    assert all(f">{result['text']}<" in page for result in call(f"{command} --json")[0]["results"])


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_models_markup_as_text(report, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", "--dump-dom", report.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert "<title>a &lt;b&gt; model.rare</title>" in dom
    assert "&lt;/pre&gt;&lt;script&gt;" in dom
    assert "walk Überschuss" in dom
    assert {"Results", "Checks", "Derivation", "Model", "To reproduce"} <= set(re.findall("<h2>(.*?)</h2>", dom))


def test_a_terminal_shows_progress_and_ctrl_c_prints_the_estimate(tmp_path):
    terminal, child_end = pty.openpty()
    words = f"{RUIN} --set u=2 --rel-error 1e-7 --max-seconds 120 --seed 1 --jobs 2 --json".split()
    with subprocess.Popen(
        [sys.executable, "-m", "lundberg.cli", *words],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
        stdout=subprocess.PIPE,
        stderr=child_end,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    ) as process:
        os.close(child_end)
        shown = b""
        while not re.search(rb"\d{3},\d{3} paths", shown):
            shown += os.read(terminal, 4096)
        os.killpg(process.pid, signal.SIGINT)
        (result,) = strict(process.communicate(timeout=120)[0])["results"]
    shown += os.read(terminal, 65536)
    os.close(terminal)
    assert (process.returncode, result["status"]) == (130, "interrupted")
    assert result["value"] == pytest.approx(0.8 * math.exp(-0.4), rel=4 * result["rel_error"])
    assert b"Traceback" not in shown


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("run cramer_lundberg --query ru", ["ruin"]), ("run cra", ["cramer_lundberg"]), ("run reg", [])],
)
def test_the_shell_completes_names_and_leaves_files_to_itself(call, monkeypatch, capsys, tmp_path, typed, offered):
    (tmp_path / "regatta.rare").touch()
    monkeypatch.setenv("_LUNDBERG_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"lundberg {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    with pytest.raises(SystemExit):
        execute([])
    assert capsys.readouterr().out.split() == offered

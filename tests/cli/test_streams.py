import os
import shlex
import sys
from subprocess import run

import pytest

LUNDBERG = f"{shlex.quote(sys.executable)} -m lundberg.cli"


@pytest.mark.parametrize(("redirection", "cause"), [("> /dev/full", "No space"), (">&-", "closed")])
def test_output_that_cannot_be_written_goes_to_standard_error(redirection, cause):
    if "full" in redirection and not os.path.exists("/dev/full"):
        pytest.skip("this system has no full device")
    done = run(f"{LUNDBERG} examples buffer {redirection}", shell=True, capture_output=True, text=True)
    assert done.returncode == 2
    assert "query fills" in done.stderr
    assert cause in done.stderr.splitlines()[-1]


def test_a_closed_standard_error_leaves_the_output_clean():
    done = run(f"{LUNDBERG} examples nought 2>&-", shell=True, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")


def test_csv_is_utf8_in_any_locale(tmp_path):
    model = "time discrete\nparam λ = 0.5\nstate x in 0..1 = 0\nstep: x = Bernoulli(p=λ)\nquery p = P(x == 1 at 1)"
    (tmp_path / "m.rare").write_text(model, encoding="utf-8")
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = run(f"{LUNDBERG} run m.rare --csv --sweep λ=0.1,0.2", shell=True, cwd=tmp_path, env=env, capture_output=True)
    assert "λ" in done.stdout.decode().splitlines()[0].split(",")

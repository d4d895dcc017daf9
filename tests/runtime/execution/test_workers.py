import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest
import toy_samplers
from toy_samplers import Fatal, Toy

from lundberg.runtime.execution import remote
from lundberg.runtime.execution.chunks import CrewError
from lundberg.runtime.execution.driver import StoppingRule, simulate
from lundberg.runtime.execution.workers import Workers

TOY, GOAL = Toy("corner", cost=20_000), StoppingRule(0.03)


def test_a_killed_worker_changes_nothing_and_loses_no_finished_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_OVERDUE_SECONDS", 100)  # a slow start would have the first chunk copied
    with closing(Workers(2)) as crew:
        run = simulate(Fatal(TOY, 20, tmp_path, os.getpid()), GOAL, 5, crew=crew)
    assert run.tally.estimate() == simulate(TOY, GOAL, 5).tally.estimate()
    calls = [int(line) for line in (tmp_path / "log").read_text().split()]
    assert calls.count(20) == 2
    assert [calls.count(index) for index in range(14)] == [1] * 14


def test_a_frozen_workers_chunk_goes_to_the_other(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_OVERDUE_SECONDS", 0.5)
    with closing(Workers(2)) as crew:
        run = simulate(Fatal(TOY, 20, tmp_path, os.getpid(), blow="SIGSTOP"), GOAL, 5, time.monotonic() + 100, crew)
    assert (tmp_path / "killed").exists()
    assert run.tally.estimate() == simulate(TOY, GOAL, 5).tally.estimate()


def test_a_worker_of_a_pool_runs_its_chunks_itself(tmp_path):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        run = pool.apply(toy_samplers.on_workers, (TOY, GOAL, 5))
    assert run.tally.estimate() == simulate(TOY, GOAL, 5).tally.estimate()


def test_workers_that_keep_dying_end_in_a_clear_error(tmp_path):
    with closing(Workers(2)) as crew, pytest.raises(CrewError, match="keep dying"):
        simulate(Fatal(TOY, 5, tmp_path, os.getpid(), always=True), GOAL, 5, crew=crew)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from toy_samplers import Toy\n"
        "from lundberg.runtime.execution.driver import StoppingRule, simulate\n"
        "from lundberg.runtime.execution.workers import Workers\n"
        f"print(simulate({TOY}, {GOAL}, 5, crew=Workers(3)).tally.estimate())\n"
    )
    env = os.environ | {"PYTHONPATH": str(Path(toy_samplers.__file__).parent)}
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == (f"{simulate(TOY, GOAL, 5).tally.estimate()}\n", "")

"""A real scheduler and worker processes, all on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import pytest
from toy_samplers import Fatal, Toy

import lundberg
from lundberg.api.gallery import shipped
from lundberg.runtime.execution import cluster
from lundberg.runtime.execution.chunks import CrewError
from lundberg.runtime.execution.driver import StoppingRule, simulate

distributed = pytest.importorskip("distributed")
TOY, GOAL = Toy("corner", cost=20_000), StoppingRule(0.03)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, **options) as scheduler, distributed.Client(scheduler) as connected:
        yield connected


@contextmanager
def workers(client, count, folder):
    """`folder` comes first on the workers' import path."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, "--host", "127.0.0.1"]
    command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command += ["--local-directory", str(folder)]
    started = [subprocess.Popen(command, env=env, cwd=folder, stderr=subprocess.DEVNULL) for _ in range(count)]
    try:
        client.wait_for_workers(count, timeout=120)
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_result_also_when_a_worker_is_killed(client, tmp_path):
    with workers(client, 2, tmp_path):
        with closing(cluster.Cluster(client.scheduler.address)) as crew:
            run = simulate(Fatal(TOY, 12, tmp_path, os.getpid()), GOAL, 5, crew=crew)
        assert (tmp_path / "killed").exists()
        assert run.tally.estimate() == simulate(TOY, GOAL, 5).tally.estimate()

        model = lundberg.load(shipped()["gaussian_orthant"], b=5)
        remote, local = (model.run("ruin", seed=1, paths=5000, client=crew) for crew in (client, None))
        assert (remote.log10, remote.rel_error) == (local.log10, local.rel_error)


def test_a_frozen_worker_holds_up_neither_this_run_nor_the_next(client, tmp_path):
    frozen = Fatal(TOY, 12, tmp_path, os.getpid(), blow="SIGSTOP")
    with workers(client, 2, tmp_path):
        for sampler in (frozen, TOY):
            with closing(cluster.Cluster(client)) as crew:
                run = simulate(sampler, GOAL, 5, time.monotonic() + 100, crew)
            assert (tmp_path / "killed").exists()
            assert run.tally.estimate() == simulate(TOY, GOAL, 5).tally.estimate()


def test_a_closed_client_says_so(client):
    client.close()
    with pytest.raises(CrewError, match="client is closed"):
        cluster.Cluster(client)


def test_a_worker_with_another_version_is_named(client, tmp_path):
    (tmp_path / "lundberg-0.0.1.dist-info").mkdir()
    (tmp_path / "lundberg-0.0.1.dist-info" / "METADATA").write_text("Name: lundberg\nVersion: 0.0.1\n")
    with workers(client, 1, tmp_path), pytest.raises(CrewError, match=r"worker at tcp://127.* has lundberg 0\.0\.1"):
        cluster.Cluster(client)


def test_a_scheduler_without_workers_says_so(client, monkeypatch):
    monkeypatch.setattr(cluster, "_ANSWER_SECONDS", 0.3)
    with pytest.raises(CrewError, match="no workers"):
        cluster.Cluster(client)


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer_says_so(listens, monkeypatch):
    monkeypatch.setattr(cluster, "_ANSWER_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()
        with pytest.raises(CrewError, match="no Dask scheduler answers"):
            cluster.Cluster(f"tcp://127.0.0.1:{held.getsockname()[1]}")

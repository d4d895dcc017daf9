"""Whole commands, timed from outside: start-up, large models, memory, and workers. It needs a Unix."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from studies.measuring import cost_of, example, print_table, sampler_for

_MANY_STATES = """
time continuous
state on in 0..1999
rate 2 * (1999 - on): on += 1
rate 3 * on: on -= 1
start stationary
walk A = 0
drift A = on - 830
rate 5: A += Gamma(shape=1.5, rate=2)
query p = P(ever A > 100)
"""
_MANY_WALKS = f"""
time discrete
walk S = {[0] * 20}
step: S += MvNormal(mean={[-0.5] * 20}, cov={(0.5 * np.eye(20) + 0.5).tolist()})
query p = P(ever {" and ".join(f"S[{i}] > 15" for i in range(20))})
"""
_COMPONENTS = """
time continuous
param n = 200
state x[n] in 0..1 = 0
for i in 0..n - 1 when x[i] == 0 rate (1 + mod(i, 7)) / (20 * n): x[i] = 1
for i in 0..n - 1 when x[i] == 1 rate 1 + mod(i, 3): x[i] = 0
query p = P(ever sum(x) >= 5 within 10)
"""
_LOANS = """
time discrete
param n = 1000
param exposure = [1 + mod(i, 5) for i in 0..n - 1], score = [-5 + i / n for i in 0..n - 1]
walk L = 0
step: z ~ Normal(sd=1); L += dot(exposure, Bernoulli(p=1 / (1 + exp(-score - 0.7 * z))))
query p = P(L >= 0.15 * n at 1)
"""
BOOK = """
time discrete
param n = 1000, rho = 0.2, x = 3250
param exposure = [1 + mod(7 * i, 19) for i in 0..n - 1]
param threshold = quantile(Normal(sd=1), [0.002 + 0.018 * mod(389 * i, n) / n for i in 0..n - 1])
state z[2] in real = MvNormal(cov=[[1, 0.3], [0.3, 1]])
walk L = 0
for i in 0..n - 1 step: L += exposure[i] * (sqrt(rho) * z[mod(i, 2)] + sqrt(1 - rho) * Normal(sd=1) < threshold[i])
query p = P(L >= x at 1)
"""
_LOAD = """
import sys, time, lundberg
lundberg.loads("time discrete")
started = time.process_time()
lundberg.loads(sys.argv[1], n=int(sys.argv[2]))
print(time.process_time() - started)
"""
_ONE_STEP = "time discrete\nwalk S = 0\nstep: S += Normal(sd=1)\nquery p = P(S > 6 at 1)"


def _many_planes() -> str:
    normals = np.abs(np.random.default_rng(1).standard_normal((100, 5))).round(2)
    planes = " or ".join(f"dot({normal.tolist()}, S) > {20 * normal.sum():.2f}" for normal in normals)
    step = f"MvNormal(mean={[-0.2] * 5}, cov=identity(5))"
    return f"time discrete\nwalk S = {[0] * 5}\nstep: S += {step}\nquery p = P(ever {planes})"


@dataclass(frozen=True)
class Timed:
    seconds: float
    megabytes: float
    output: str


def timed(*words: str, program: tuple[str, str] = ("-m", "lundberg.cli")) -> Timed:
    started = time.monotonic()
    with subprocess.Popen([sys.executable, *program, *words], stdout=subprocess.PIPE, text=True) as command:
        assert command.stdout is not None
        output = command.stdout.read()
        _, status, usage = os.wait4(command.pid, 0)
    if status:
        raise RuntimeError(f"lundberg {' '.join(words)} failed: {output}")
    return Timed(time.monotonic() - started, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output)


def start_up() -> Iterator[list[object]]:
    ruin = "run cramer_lundberg --query ruin"
    for command in ("--help", ruin, f"{ruin} --method tilt"):
        yield [f"`lundberg {command}`", f"{statistics.median(timed(*command.split()).seconds for _ in range(5)):.2f}"]


def large_runs(folder: Path) -> Iterator[list[object]]:
    def saved(text: str) -> str:
        (folder / "model.rare").write_text(text)
        return str(folder / "model.rare")

    def row(name: str, *words: str) -> list[object]:
        run = timed("run", *words, "--json", "--seed", "1", "--max-seconds", "600")
        (result,) = json.loads(run.output)["results"]
        answer = [result["method"], f"{result['log10']:.5f}", f"{result['rel_error']:.2g}", f"{result['paths']:,}"]
        return [name, *answer, f"{run.seconds:.1f}", f"{run.megabytes:.0f}"]

    alone = ("--jobs", "1")
    yield row("A modulating chain of 2,000 states", saved(_MANY_STATES), "--method", "tilt", *alone)
    yield row("An orthant in 20 dimensions", saved(_MANY_WALKS), *alone)
    yield row("A union of 100 half-spaces", saved(_many_planes()), *alone)
    yield row("A book of 1,000 unequal loans with two factors", saved(BOOK), *alone)
    yield row("`tandem`, with a buffer of 500", "tandem", "--query", "overflow", "--set", "size=500")
    for paths in (10**6, 10**8):
        yield row("One normal step", saved(_ONE_STEP), "--paths", str(paths), *alone)


def many_parts() -> Iterator[list[object]]:
    """Loading, in a fresh process that has imported the package."""
    for name, text, parts in (("components", _COMPONENTS, 200), ("loans", _LOANS, 1000)):
        for count in (parts, 10 * parts):
            load = timed(text, str(count), program=("-c", _LOAD))
            yield [f"{count:,} {name}", f"{float(load.output):.2f}", f"{load.megabytes:.0f}"]


def workers() -> Iterator[list[object]]:
    """The two take turns, as a machine's speed drifts."""
    command = "run fluid_four_states --query overflow --rel-error 0.002 --seed 1 --max-seconds 600 --jobs"
    for turn in range(1, 4):
        one, two = (timed(*command.split(), jobs).seconds for jobs in "12")
        yield [turn, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]


def levels() -> Iterator[list[object]]:
    for name, query, method, param, level in (
        ("cramer_lundberg", "ruin", "tilt", "u", 500),
        ("gaussian_orthant", "ruin", "tilt", "b", 100),
        ("fluid_four_states", "overflow", "tilt", "u", 100),
        ("student_walk", "either", "big-jump", "b", 50),
    ):
        low, high = (cost_of(sampler_for(example(name, **{param: k * level}), query, method), 3) for k in (1, 10))
        per_path = (high.seconds / high.paths) / (low.seconds / low.paths)
        yield [
            f"`{name}`, from {param} = {level}",
            f"{per_path:.1f}",
            f"{high.to_one_percent / low.to_one_percent:.1f}",
        ]


def main() -> None:
    print_table("Start-up: the median of five", ["Command", "Seconds"], start_up())
    with TemporaryDirectory() as folder:
        header = ["Run", "Method", "log10", "Relative error", "Paths", "Seconds", "Peak MB"]
        print_table("Large runs", header, large_runs(Path(folder)))
    print_table("Loading many parts", ["Model", "CPU seconds", "Peak MB"], many_parts())
    print_table("Workers", ["Turn", "Seconds with one", "Seconds with two", "Ratio"], workers())
    print_table("Factors at ten times the level", ["Model", "Cost of a path", "Time to 1 %"], levels())


if __name__ == "__main__":
    main()

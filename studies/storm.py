"""Exact values beside the model checker Storm, at sizes that grow until one side gives up.

Each run has a process of its own, and is timed from the model's text to the value, after the imports. Storm solves its
linear equations by Eigen's sparse LU, as its iterative solver is slower on the tandem and does not converge there.
"""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import lundberg
from studies.measuring import print_table

_MOST_SECONDS = 8  # of CPU time, for one run


@dataclass(frozen=True)
class Pair:
    """One question in both languages."""

    name: str
    ours: str
    prism: str
    formula: str


def tandem(size: int) -> Pair:
    ours = f"""time continuous
        state q1 in 0..inf = 1, q2 in 0..inf = 0
        rate 0.1: q1 += 1
        when q1 > 0 rate 0.45: q1 -= 1; q2 += 1
        when q2 > 0 rate 0.45: q2 -= 1
        query p = P(q1 + q2 >= {size} before q1 + q2 == 0)"""
    prism = f"""ctmc module tandem
        q1 : [0..{size}] init 1; q2 : [0..{size}] init 0;
        <> q1 + q2 < {size} -> 0.1 : (q1' = q1 + 1);
        <> q1 > 0 & q2 < {size} -> 0.45 : (q1' = q1 - 1) & (q2' = q2 + 1);
        <> q2 > 0 -> 0.45 : (q2' = q2 - 1);
        endmodule"""
    return Pair(f"Tandem, buffer {size:,}", ours, prism, f"P=? [q1 + q2 > 0 U q1 + q2 >= {size}]")


def repairable(parts: int) -> Pair:
    """No two parts are alike, and each fails twice as fast while its neighbour is down."""
    ours = f"""time continuous
        state x[{parts}] in 0..1 = 0
        for i in 0..{parts - 1} when x[i] == 0 rate 1e-6 * (1 + i) * (1 + x[mod(i + 1, {parts})]): x[i] = 1
        for i in 0..{parts - 1} when x[i] == 1 rate 1 + mod(i, 3): x[i] = 0
        query p = P(ever sum(x) >= 4 within 10)"""
    lines = [f"x{i} : [0..1] init 0;" for i in range(parts)]
    for i in range(parts):
        lines += [f"<> x{i} = 0 -> 1e-6 * {1 + i} * (1 + x{(i + 1) % parts}) : (x{i}' = 1);"]
        lines += [f"<> x{i} = 1 -> {1 + i % 3} : (x{i}' = 0);"]
    down = " + ".join(f"x{i}" for i in range(parts))
    return Pair(
        f"{parts} parts", ours, "\n".join(["ctmc module parts", *lines, "endmodule"]), f"P=? [F<=10 {down} >= 4]"
    )


def by_lundberg(pair: Pair) -> list[object]:
    lundberg.loads(tandem(30).ours).run(method="exact")
    started = time.process_time()
    try:
        value = lundberg.loads(pair.ours).run(method="exact").decimal
    except lundberg.LundbergError:
        return ["refused", time.process_time() - started]
    return [f"{value:.5e}", time.process_time() - started]


def by_storm(pair: Pair) -> list[object]:
    storm = import_module("stormpy")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "model.sm").write_text(pair.prism)
        started = time.process_time()
        program = storm.parse_prism_program(str(path))
    formulas, settings = storm.parse_properties(pair.formula, program), storm.Environment()
    settings.solver().set_linear_equation_solver_type(storm.environments.EquationSolverType.EIGEN)
    model = storm.build_model(program, formulas)
    value = storm.model_checking(model, formulas[0], environment=settings).get_value(model.initial_states[0])
    return [f"{value:.5e}", time.process_time() - started, f"{model.nr_states:,}"]


def _limit_time() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS + 1, _MOST_SECONDS + 1))  # one more for the imports


def capped(side: Callable[[Pair], list[object]], pair: Pair) -> list[object]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _limit_time) as pool:
        try:
            return pool.submit(side, pair).result()
        except BrokenProcessPool:
            return ["gave up", f"over {_MOST_SECONDS}"]


def rows(family: Callable[[int], Pair], size: int) -> Iterator[list[object]]:
    while True:
        pair = family(size)
        ours, theirs = capped(by_lundberg, pair), capped(by_storm, pair)
        yield [pair.name, *ours, *theirs, *[""] * (3 - len(theirs))]
        if {ours[0], theirs[0]} & {"refused", "gave up"}:
            return
        size *= 2


def main() -> None:
    if not find_spec("stormpy"):
        print("\nStorm is left out, as `stormpy` is not installed.")
        return
    header = ["Model", "Our value", "Our seconds", "Storm's value", "Seconds", "States"]
    print_table("Beside Storm", header, (row for start in ((tandem, 125), (repairable, 10)) for row in rows(*start)))


if __name__ == "__main__":
    main()

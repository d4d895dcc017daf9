"""Asks seeded questions, and prints the shares that are right, declined and wrong.

The status is 1 if Lundberg crashed, more answers are wrong than chance explains, or grids understate their errors.
Ctrl-C prints the shares so far.
"""

import argparse
import itertools
import math
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import suppress

import loky
from scipy import stats

from lundberg.runtime.execution.threads import ONE_THREAD
from studies.hunt.kinds import KINDS, kind_at, question_at
from studies.hunt.verdicts import STANDARD_ERRORS, VERDICTS, Outcome, Terms, outcome_of, written
from studies.measuring import print_table

_FALSE_ALARMS = 0.01  # the share of hunts on a faultless Lundberg that may fail
_WITHIN_STATED, _WORST_MISS = 0.95, 10  # of grid answers, the least share; and the most times the stated error


def arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m studies.hunt", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=2000, help="how many questions")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--seconds", type=float, default=Terms.cpu_seconds, help="CPU time for one question")
    parser.add_argument("--rel-error", type=float, default=Terms.rel_error)
    parser.add_argument("--method", default=Terms.method)
    parser.add_argument("--mild", action="store_true", help="nothing rare, so that `--method plain` can check truths")
    parser.add_argument("--show", type=int, metavar="INDEX", help="print this model with its truth, and ask nothing")
    return parser.parse_args(words)


def ask(seed: int, index: int, mild: bool, terms: Terms) -> tuple[int, Outcome]:
    return index, outcome_of(question_at(seed, index, mild), run_seed(seed, index), terms)


def run_seed(seed: int, index: int) -> int:
    return seed * 1_000_000 + index


def outcomes(options: argparse.Namespace) -> Iterator[tuple[int, Outcome]]:
    indices = itertools.islice((i for i in itertools.count() if kind_at(i) in options.kinds), options.count)
    terms = Terms(options.rel_error, options.seconds, options.method)
    if options.jobs == 1:
        yield from (ask(options.seed, index, options.mild, terms) for index in indices)
        return
    pool = loky.ProcessPoolExecutor(options.jobs, env=dict(ONE_THREAD))
    try:
        futures = [pool.submit(ask, options.seed, index, options.mild, terms) for index in indices]
        yield from (future.result() for future in as_completed(futures))
    finally:
        pool.shutdown(kill_workers=True)


def row(name: str, found: Sequence[Outcome]) -> list[object]:
    counts = [sum(outcome.verdict == verdict for outcome in found) for verdict in VERDICTS]
    shares = [f"{count} ({count / len(found):.1%})" if count else "" for count in counts]
    return [name, len(found), *shares, round(sum(outcome.cpu_seconds for outcome in found))]


def summarise(seed: int, found: dict[int, Outcome]) -> bool:
    """Whether the hunt found nothing."""
    by_kind = {kind: [found[index] for index in found if kind_at(index) == kind] for kind in KINDS}
    rows = [row(kind, some) for kind, some in (by_kind | {"all": list(found.values())}).items() if some]
    print_table(f"Hunt with the seed {seed}", ["Kind", "Asked", *map(str.title, VERDICTS), "CPU seconds"], rows)
    indices = {verdict: sorted(i for i in found if found[i].verdict == verdict) for verdict in VERDICTS}
    judged = sum(found[index].simulated for index in indices["right"] + indices["wrong"])
    expected = judged * math.erfc(STANDARD_ERRORS / math.sqrt(2))
    allowed = int(stats.poisson.isf(_FALSE_ALARMS, expected)) if judged else 0
    print(f"\nOf {judged} simulated answers, chance alone makes {expected:.2g} wrong, and explains up to {allowed}.")
    for verdict in VERDICTS[1:]:
        print(f"{verdict.title()}: {' '.join(map(str, indices[verdict])) or 'none'}")
    honest = grids_are_honest({i: own.grid_miss for i, own in found.items() if own.grid_miss is not None})
    wrong = [found[index] for index in indices["wrong"]]
    return honest and not indices["crashed"] and len(wrong) <= allowed and all(own.simulated for own in wrong)


def grids_are_honest(misses: dict[int, float]) -> bool:
    """Each is a true error over the stated one."""
    if not misses:
        return True
    beyond, worst = sorted(index for index in misses if misses[index] > 1), max(misses.values())
    share = 1 - len(beyond) / len(misses)
    print(
        f"Of {len(misses)} grid answers with a finer truth, {share:.1%} are within their stated error, and the worst "
        f"is {worst:.2g} times it. Beyond it: {' '.join(map(str, beyond)) or 'none'}"
    )
    return share >= _WITHIN_STATED and worst < _WORST_MISS


def main(words: Sequence[str] | None = None) -> int:
    options = arguments(words)
    if options.show is not None:
        question = question_at(options.seed, options.show, options.mild)
        print(f"# {kind_at(options.show)}: the truth is {written(question.truth)}, to {question.truth.error:.1g} of it")
        print(f"# asked with --rel-error {options.rel_error} --seed {run_seed(options.seed, options.show)}")
        print(question.text)
        return 0
    found: dict[int, Outcome] = {}
    with suppress(KeyboardInterrupt):
        for index, outcome in outcomes(options):
            found[index] = outcome
            if outcome.verdict != "right":
                print(f"{index:5} {outcome.verdict:8} {kind_at(index)}: {outcome.detail:.240}", flush=True)
            if len(found) % 100 == 0:
                right = sum(outcome.verdict == "right" for outcome in found.values())
                print(f"      {right} of {len(found)} are right so far", flush=True)
    return 0 if summarise(options.seed, found) else 1


if __name__ == "__main__":
    sys.exit(main())

"""`lundberg verify`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import lundberg
from lundberg.api.errors import LundbergError, ModelError, Refused, UsageError, WorkerError
from lundberg.api.settings import Settings, chosen_seed, path_count
from lundberg.cli import options
from lundberg.cli.output import error_records, gravest, print_json, tell_error

if TYPE_CHECKING:
    from lundberg.api.verification.record import Verification


def verify(
    model: options.ModelPath,
    query: options.Queries = None,
    sets: options.Sets = None,
    rel_error: options.RelError = None,
    paths: options.PathCount = None,
    max_seconds: options.MaxSeconds = 60,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = None,
    method: options.Method = "auto",
    jobs: options.Jobs = None,
    cluster: options.ClusterAddress = None,
    as_json: options.Json = False,
) -> int:
    """Answer each query by every method that applies, and say whether they agree."""
    settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
    loaded = options.open_model(model, sets, max_seconds)

    from lundberg.api.verification import poll
    from lundberg.cli.progress import Bar

    found: list[Verification] = []
    failed: dict[str, LundbergError] = {}
    statuses = set[int]()
    for name in options.chosen_queries(loaded, query):
        try:
            with Bar() as bar:
                found.append(poll.verify(loaded.program, name, settings, cluster, bar.show))
        except (ModelError, UsageError, WorkerError):
            raise
        except LundbergError as error:
            failed[name] = error
            statuses.add(error.exit_status)
        except KeyboardInterrupt:
            statuses.add(130)
            break
        if name in failed:
            tell_error(failed[name], name)
        elif not as_json:
            print(found[-1], flush=True)
    if as_json:
        print_json(_document(model, settings.seed, found, failed))
    elif found:
        print(f"seed {settings.seed}")
    return gravest(statuses | {Refused.exit_status for one in found if one.verdict == "disagree"})


def _document(model: str, seed: int, found: list[Verification], failed: dict[str, LundbergError]) -> dict[str, object]:
    errors = [record | {"query": name} for name, error in failed.items() for record in error_records(error)]
    results = [verification.to_json() for verification in found]
    document = {"version": lundberg.__version__, "model": model, "seed": seed, "results": results}
    return {**document, **({"errors": errors} if errors else {})}

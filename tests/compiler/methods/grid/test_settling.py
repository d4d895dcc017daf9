"""The limit of values on finer and finer grids, and its error."""

import math

import numpy as np
import pytest

from lundberg.compiler.methods.grid.settling import Rung, limit_of, require_target, settle
from lundberg.compiler.plan import Budget, NotApplicable, Shelf

DOUBLING, GENTLE = [8, 16, 32, 64, 128], [4, 6, 8, 12, 16, 24]


@pytest.mark.parametrize("cells", [DOUBLING, GENTLE])
@pytest.mark.parametrize("power", [0.5, 1, 1.5, 2, 3, 4])
def test_the_error_covers_the_truth_whatever_the_true_power(cells, power):
    found = limit_of([Rung(n, 5 + n**-power + 0.3 * n ** -(power + 2)) for n in cells], (2, 4))
    assert abs(found.value - 5) <= found.error < 4 * cells[-3] ** -power


def test_the_promised_powers_are_removed():
    found = limit_of([Rung(n, 5 + n**-2 + n**-4) for n in GENTLE], (2, 4))
    assert abs(found.value - 5) < 1e-13 and found.error < 1e-12


def test_erratic_errors_are_covered():
    rng = np.random.default_rng(0)
    limits = [limit_of([Rung(n, (1 + rng.uniform(-0.5, 0.5)) / n**2) for n in DOUBLING]) for _ in range(500)]
    assert np.mean([abs(found.value) <= found.error for found in limits]) > 0.97
    assert max(abs(found.value) / found.error for found in limits) < 10


@pytest.mark.parametrize("value", [math.log, lambda n: 1e-9 * n, lambda n: 1 / math.log(n + 100), lambda n: math.nan])
def test_values_that_do_not_close_in_are_refused(value):
    found = settle((Rung(n, value(n)) for n in DOUBLING), Budget())
    with pytest.raises(NotApplicable, match="do not settle"):
        require_target(found.error, Budget(alone=True))


def test_a_missed_target_is_a_refusal_or_by_name_a_warning():
    with pytest.raises(NotApplicable, match="error of 2 %"):
        require_target(0.02, Budget())
    assert "error of 2 %" in require_target(0.02, Budget(alone=True))[0]


def test_the_shelf_keeps_what_was_used_last():
    shelf, made = Shelf(), []
    for key in [0, 1, 2, 3, 0, 4, 0, 1]:
        shelf.take(key, lambda key=key: made.append(key))
    assert made == [0, 1, 2, 3, 4, 1]

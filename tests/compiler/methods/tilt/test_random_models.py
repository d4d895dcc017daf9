import pytest
from random_models import at_a_low_level, random_model
from support import assert_agrees, load


@pytest.mark.parametrize("seed", range(16))
def test_tilting_agrees_with_plain_simulation(seed):
    model = at_a_low_level(load(random_model(seed)))
    tilted, plain = (
        model.run(method=method, paths=paths, seed=seed, jobs=1)
        for method, paths in (("tilt", 4000), ("plain", 25_000))
    )
    assert (tilted.method, plain.method) == ("tilt", "plain")
    assert_agrees(tilted, plain)

"""Three ways to tilt toward a union, on `gaussian_union`."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.loop import PathSampler
from lundberg.runtime.methods.tilt.steered import Steered
from lundberg.runtime.numerics.arrays import Floats, Ints
from studies.measuring import cost_of, example, print_table, sampler_for


@dataclass(frozen=True)
class Partition(Steered):
    """Collamore's scheme: a path follows the tilt of the piece that is likeliest from where it is."""

    def choose_route(self, rng: Generator, bounds: Floats) -> Ints:
        return np.asarray(bounds.argmax(axis=0))

    def log_ratio(self, before: Floats, after: Floats) -> Floats:
        return np.asarray((before - after)[before.argmax(axis=0), np.arange(before.shape[1])])


def rows() -> Iterator[list[object]]:
    for level in (15, 60):
        sampler = sampler_for(example("gaussian_union", b=level), "either", "tilt")
        assert isinstance(sampler, PathSampler) and isinstance(sampler.proposal, Steered)
        partition = Partition(**{field.name: getattr(sampler.proposal, field.name) for field in fields(Steered)})
        mixture = cost_of(sampler, 3)
        for name, cost in (
            ("mixture", mixture),
            ("partition, aimed at each stride", cost_of(replace(sampler, proposal=partition), 3)),
            (
                "partition, aimed at each step",
                cost_of(replace(sampler, proposal=replace(partition, longest_stride=1)), 3),
            ),
        ):
            yield [level, name, cost.rel_variance, cost.to_one_percent, f"{cost.deviation_from(mixture):+.1f}"]


if __name__ == "__main__":
    header = ["b", "Proposal", "Relative variance", "Seconds to 1 %", "Off the mixture's value, s.e."]
    print_table("A union of two half-spaces", header, rows())

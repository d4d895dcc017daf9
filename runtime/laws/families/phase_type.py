"""The time until a finite Markov chain leaves its phases for good."""

from collections.abc import Iterator, Sequence

import numpy as np

from lundberg.runtime.laws.families.family import PROBABILITY, SLACK, Family, Parameter, Requirement
from lundberg.runtime.laws.families.finite import pick
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_CANCELLED = 1e-14  # a sum that is this small a share of its terms is 0 but for rounding


class PhaseType(Family):
    parameters = (Parameter("start", PROBABILITY, axes="k"), Parameter("rates", axes="kk"))

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        start, rates = arguments
        yield Requirement(
            np.abs(start.sum(axis=0) - 1) <= SLACK,
            "`start` of PhaseType must sum to 1",
            "for a law that is sometimes 0, multiply the draw by a Bernoulli",
        )
        leaving = -np.einsum("iin->in", rates)
        between = (rates >= 0) | np.eye(len(rates), dtype=bool)[:, :, None]
        yield Requirement(
            between.all(axis=(0, 1)) & (rates.sum(axis=1) <= SLACK * leaving).all(axis=0),
            "`rates` of PhaseType must have no negative entry off its diagonal, and no row with a positive sum",
            "put minus the total rate of leaving each phase on the diagonal",
        )
        ends = spread(rates > 0, exit_rates(rates) > 0)
        yield Requirement(
            np.asarray(ends.all(axis=0)),
            "`rates` of PhaseType has a phase from which the chain never ends",
            "every phase must lead to one whose row has a negative sum",
        )

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        start, rates = arguments
        chains = np.arange(count) if rates.shape[-1] > 1 else np.zeros(count, np.intp)
        return absorption_times(rng, pick(rng, start, count), jump_rates(rates, exit_rates(rates)), chains)


def exit_rates(rates: Floats) -> Floats:
    """Minus the rows' sums, without the rounding error of a row that sums to 0."""
    exits = -rates.sum(axis=1)
    return np.where(exits > _CANCELLED * np.abs(rates).sum(axis=1), exits, 0.0)


def spread(links: Bools, marked: Bools) -> Bools:
    """The phases with a path of `links` to a marked one."""
    for _ in range(len(links)):
        marked = marked | (links & marked[None]).any(axis=1)
    return marked


def jump_rates(rates: Floats, exits: Floats) -> Floats:
    """The rates by (destination, phase, chain). The last destination is the end."""
    between = np.where(np.eye(len(rates), dtype=bool)[:, :, None], 0.0, rates)
    return np.concatenate([between.swapaxes(0, 1), exits[None]])


def absorption_times(rng: np.random.Generator, phases: Ints, jumps: Floats, chains: Ints) -> Floats:
    """Runs the chain `chains[i]` of `jumps` from `phases[i]` to its end."""
    times, lanes = np.zeros(len(phases)), np.arange(len(phases))
    while len(lanes):
        rates = jumps[:, phases, chains[lanes]]
        times[lanes] += rng.standard_exponential(len(lanes)) / rates.sum(axis=0)
        phases = pick(rng, rates, len(lanes))
        going = phases < len(jumps) - 1
        lanes, phases = lanes[going], phases[going]
    return times

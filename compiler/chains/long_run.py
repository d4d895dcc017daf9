"""The stationary law of a chain, with a bound on what its truncation leaves out.

The law is the mean time in each state between two visits to one of them. A path that passes the cut is not followed,
so the times found are too low by at most the chance of that, times the mean time to come back, which `excursions`
bounds by a drift argument. Every state where that argument fails is listed, and so a second mode is found.
The flow over the cut is no evidence by itself: a rare crossing can lead to where nearly all the mass is.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.classes import closed_classes, name_states
from lundberg.compiler.chains.dependence import require_chain
from lundberg.compiler.chains.excursions import Beyond, beyond_cut, log_time_to_end
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Drawn, ModelFault, Process, StateVariable
from lundberg.runtime.solvers.absorption import live_factors
from lundberg.runtime.solvers.elimination import log_stationary
from lundberg.runtime.solvers.network import Network

TOLERABLE = -35.0  # the log of the most mass that a truncation may leave out
# states in each truncation; they grow fast, so the last one tried is most of the cost
_LIMITS = (250, 2_000, 16_000, 130_000, STATE_LIMIT)
_THIN = 50  # cut states; a chain with more is too wide to solve at the last limit
_BULKY_DIMENSIONS, _BULKY_SHARE = 4, 0.07  # of cut states in a glimpse; three queues in series have 0.05, and four 0.08
_GLIMPSE = 8_000
_HOPELESS = -7.0  # the log of what a glimpse leaves out, beyond which not even Poisson tails become tolerable
_REMEMBERED = 4  # chains, as the checks and methods of a query each ask for the law


class Unsettled(NoValidMethod):
    """The law is out of reach, and nothing shows that there is none."""


def long_run_law(process: Process, log_negligible: float = TOLERABLE, deadline: float = math.inf) -> StartLaw:
    """The joint law of all the states, cut to leave out less than `exp(log_negligible)`, or as little as it can.

    Raises `NoValidMethod` if there is no stationary law or it is out of reach, and `ModelFault` if there are several.
    """
    require_chain(process)
    return _truncations(process).law(log_negligible, deadline)


class _Truncations:
    """Ever wider ones, each made when it is first needed."""

    def __init__(self, process: Process) -> None:
        self.process = process
        bounded = all(math.isfinite(state.high - state.low) for state in process.states)
        self.limits = list(_LIMITS[-2:] if bounded else _LIMITS)
        self.laws: list[StartLaw] = []
        self.beyond: Beyond | None = None
        self.refusal = ""

    def law(self, log_negligible: float, deadline: float) -> StartLaw:
        def suffices(law: StartLaw) -> bool:
            return law.log_neglected <= min(log_negligible, TOLERABLE) and bool(law.warnings) == bool(self._doubt())

        if self.refusal:
            raise NoValidMethod(self.refusal)
        if not self.laws and (glimpse := self._hopeless_glimpse(deadline)):
            self.laws, self.limits = [glimpse], []
        while self.limits and not any(map(suffices, self.laws)):
            chain = self._list(self.limits[0], deadline)
            self.laws.append(self._solve(chain, deadline))
            wide = chain.cut.sum() > _THIN
            self.limits = [] if chain.complete else self.limits[1 : -1 if wide and STATE_LIMIT in self.limits else None]
        law = next(filter(suffices, self.laws), self.laws[-1])
        if law.log_neglected <= TOLERABLE:
            return law
        raise Unsettled(
            f"the chain's mass does not settle on its first {law.size:,} states, "
            "so it may have no stationary law, or one too wide to list"
        )

    def _hopeless_glimpse(self, deadline: float) -> StartLaw | None:
        """A short list that leaves out too much. In four dimensions the longest would reach barely twice as far."""
        if sum(math.isinf(state.high - state.low) for state in self.process.states) < _BULKY_DIMENSIONS:
            return None
        chain = _explore_everywhere(self.process, _GLIMPSE, deadline)
        inner = _recurrent_states(self.process, chain) & ~chain.cut
        if chain.cut.mean() < _BULKY_SHARE or not inner.any():
            return None
        law, _ = self._cycle(chain, Beyond(None, "it is only a glimpse"), int(np.argmax(inner)), deadline)
        return law if law.log_neglected > _HOPELESS else None

    def _doubt(self) -> str:
        return self.beyond.doubt if self.beyond else ""

    def _list(self, limit: int, deadline: float) -> Chain:
        if self.beyond is None:
            chain = _explore_everywhere(self.process, limit, deadline)
            if chain.complete:
                return chain
            self.beyond = beyond_cut(self.process, deadline)
            if self.beyond.is_listed_in(chain):
                return chain
        if self.beyond.pull:
            core = self.beyond.pull.core
            try:
                chain = _explore_everywhere(self.process, limit, deadline, self.beyond)
                _recurrent_states(self.process, chain)
                return chain
            except ModelFault:  # perhaps in states that are never reached, so the list must decide
                doubt = f"the rules cannot be followed from all of {name_states(self.process, core)}"
                self.beyond = replace(self.beyond, pull=None, doubt=doubt)
        chain = _explore_everywhere(self.process, limit, deadline)
        if not chain.complete and self.beyond.push(chain):
            chain = _explore_everywhere(self.process, max(limit, _LIMITS[-2]), deadline)  # it may end before the push
            if not chain.complete and (push := self.beyond.push(chain)):
                self.refusal = push
                raise NoValidMethod(self.refusal)
        return chain

    def _solve(self, chain: Chain, deadline: float) -> StartLaw:
        members = _recurrent_states(self.process, chain)
        if self.beyond is None or not (members & chain.cut).any():
            log_law = log_stationary(chain.network().within(members), deadline)
            return StartLaw(chain.values[:, members], log_law, lossy=chain.lossy or chain.faint)
        law, mode = self._cycle(chain, self.beyond, int(np.argmax(members & ~chain.cut)), deadline)
        if law.log_neglected > TOLERABLE or law.log_probabilities[0] < TOLERABLE:
            law, _ = self._cycle(chain, self.beyond, mode, deadline)
        return law

    def _cycle(self, chain: Chain, beyond: Beyond, home: int, deadline: float) -> tuple[StartLaw, int]:
        """The law between two visits to `home`, and its mode, which is the best home."""
        network, at_home = chain.network(), np.where(np.arange(chain.size) == home, 0.0, -np.inf)
        live = ~chain.cut & (at_home < 0)
        factors = live_factors(network, live, deadline)
        times = at_home.copy()
        times[live] = factors.occupation(network.after(at_home)[live])
        times -= log_sum(times)
        flow, doubt = float(log_sum(network.after(times)[chain.cut])), beyond.doubt
        away = log_time_to_end(chain, beyond, live, factors)
        if flow + away > TOLERABLE:  # then guess that a path stays away as long as it stays in the slowest state
            away = -float(network.without_loops().row_sums()[~chain.cut].min())
            doubt = doubt or "paths that pass it may take very long to come back"
        warning = f"the stationary law is cut off after {chain.size:,} states, and the mass beyond is not bounded"
        reached = times > -np.inf
        law = StartLaw(
            chain.values[:, reached],
            times[reached],
            min(flow + away, 0.0),
            chain.lossy or chain.faint,
            (f"{warning}: {doubt}",) if doubt else (),
        )
        return law, int(times.argmax())


_truncations = lru_cache(_REMEMBERED)(_Truncations)


def _explore_everywhere(process: Process, limit: int, deadline: float, beyond: Beyond | None = None) -> Chain:
    """Starts from every combination of values, so that no closed class is missed."""

    def from_all(values: Floats) -> Chain:
        start = StartLaw(values, np.zeros(values.shape[1]))
        wider = beyond.seeded(start) if beyond else start
        return explore(process, wider, None, min(limit + wider.size - start.size, STATE_LIMIT), deadline)

    choices = [_first_values(state) for state in process.states]
    if math.prod(map(len, choices)) <= limit // 2:
        # The ranges may hold combinations that the model never meets, such as more failures than parts.
        with suppress(ModelFault):
            return from_all(np.array(np.meshgrid(*choices, indexing="ij"), dtype=float).reshape(len(choices), -1))
    return from_all(np.array([[values[0]] for values in choices], dtype=float))


def _first_values(state: StateVariable) -> range:
    if state.start is None and math.isfinite(state.high - state.low):
        return range(int(state.low), int(state.high) + 1)
    if isinstance(state.start, Drawn):
        raise NotApplicable(f"it may depend on the random start of `{state.name}`")
    first = int(min(max(0.0, state.low), state.high) if state.start is None else state.start)
    return range(first, first + 1)


def _recurrent_states(process: Process, chain: Chain) -> Bools:
    """The one closed class, where a cut state is taken to lead back to the first."""
    cut = chain.cut.nonzero()[0]
    source, destination = np.append(chain.source, cut), np.append(chain.destination, np.zeros_like(cut))
    classes = closed_classes(Network(chain.size, source, destination, np.zeros(len(source))))
    if len(classes) > 1:
        names = " and ".join(name_states(process, chain.values[:, members]) for members in classes[:2])
        raise ModelFault(
            process.stationary_site or process.states[0].site,
            f"there is no single stationary law: the chain is not irreducible, and has {len(classes)} closed classes, "
            f"{'such as ' if len(classes) > 2 else ''}{names}",
            "give the states start values, or add moves between the classes",
        )
    return np.isin(np.arange(chain.size), classes[0])

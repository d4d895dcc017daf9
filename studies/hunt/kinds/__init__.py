"""The kinds of model. To add one, write a function from dice to a question, and list it here."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from studies.hunt.kinds import (
    cauchy,
    chains,
    clocks,
    derived,
    driven,
    edges,
    extremes,
    gaussian,
    limit_states,
    long_run,
    parts,
    passages,
    portfolios,
    quadratic,
    starts,
    steered,
    systems,
    totals,
    yearly,
)
from studies.hunt.question import Dice, Question, Unsettled
from studies.hunt.spelling import heavy, light

KINDS: dict[str, Callable[[Dice], Question]] = {
    "light-sum": partial(totals.plain_sum, light),
    "heavy-sum": partial(totals.plain_sum, heavy),
    "normal-sum": lambda dice: gaussian.normal_walk(dice).tail(),
    "light-ruin": partial(totals.ruin, light),
    "heavy-ruin": partial(totals.ruin, heavy),
    "early-light-ruin": partial(totals.early_ruin, light),
    "early-heavy-ruin": partial(totals.early_ruin, heavy),
    "ruin-within": passages.exponential_ruin_within,
    "lattice": partial(passages.lattice_walk, shocked=False),
    "rare-shock": lambda dice: gaussian.shocked_walk(dice).tail(),
    "wide-component": lambda dice: gaussian.shocked_walk(dice, wide=True).tail(),
    "second-scale": totals.second_scale,
    "lattice-shock": partial(passages.lattice_walk, shocked=True),
    "catastrophe-ruin": totals.catastrophe_ruin,
    "jump-diffusion": gaussian.jump_diffusion,
    "rare-regime": gaussian.rare_regime,
    "lattice-regime": passages.stormy_walk,
    "outage": passages.outage_backlog,
    "ageing": clocks.ageing,
    "fixed-repairs": clocks.fixed_repairs,
    "bursts": chains.bursts,
    "capped-sum": totals.capped_sum,
    "capped-ruin": totals.capped_ruin,
    "light-beside-heavy": totals.light_beside_heavy,
    "strength-less-load": totals.strength_less_load,
    "left-tail": edges.left_tail,
    "near-the-end": edges.near_the_end,
    "impossible": edges.impossible_or_nearly,
    "sure": edges.sure_or_nearly,
    "brownian": gaussian.brownian,
    "union": partial(gaussian.independent_motions, union=True),
    "corner": partial(gaussian.independent_motions, union=False),
    "lattice-corner": passages.lattice_corner,
    "counting-corner": partial(parts.counting_corner, continuous=False),
    "poisson-corner": partial(parts.counting_corner, continuous=True),
    "correlated-corner": parts.correlated_corner,
    "many-sources": parts.many_sources,
    "autoregression": partial(gaussian.autoregression, shocked=False),
    "autoregression-shock": partial(gaussian.autoregression, shocked=True),
    "energy": driven.energy,
    "busy-sources": driven.busy_sources,
    "moving-volatility": driven.moving_volatility,
    "hawkes": driven.hawkes,
    "seasonal-claims": driven.seasonal_claims,
    "weighted-squares": quadratic.weighted_squares,
    "product": quadratic.product,
    "delta-gamma": quadratic.delta_gamma,
    "polynomial-density": totals.polynomial_density,
    "curved-heavy": partial(cauchy.walk, radial=False),
    "heavy-product": cauchy.product,
    "radius-and-angle": partial(cauchy.walk, radial=True),
    "stationary": chains.stationary_queue,
    "second-mode": chains.second_mode,
    "overflow": chains.overflow,
    "network": systems.network,
    "repairs": systems.repairs,
    "outbreak": systems.outbreak,
    "mean-excess": partial(derived.excess, conditional=True),
    "stop-loss": partial(derived.excess, conditional=False),
    "layer": derived.layer,
    "at-ruin": derived.at_ruin,
    "adjustment": derived.adjustment,
    "corner-decay": derived.corner_decay,
    "capital": derived.capital,
    "quantile": derived.quantile,
    "servers": derived.servers,
    "return-period": derived.return_period,
    "beyond-quantile": derived.beyond_quantile,
    "elasticity": derived.elasticity,
    "extreme-sum": partial(totals.plain_sum, extremes.size),
    "extreme-ruin": partial(totals.ruin, extremes.size),
    "maximum": extremes.maximum,
    "copula": extremes.copula,
    "season": extremes.season,
    "uncertain-rate": starts.uncertain_rate,
    "uncertain-drift": starts.uncertain_drift,
    "uncertain-capital": starts.uncertain_capital,
    "two-sectors": portfolios.two_sectors,
    "student-book": portfolios.student_book,
    "light-frequency": partial(portfolios.uncertain_frequency, light),
    "heavy-frequency": partial(portfolios.uncertain_frequency, heavy),
    "inflation": portfolios.inflation,
    "series-system": limit_states.series_system,
    "wavy-limit": limit_states.wavy_limit,
    "arch": limit_states.arch,
    "long-run-queue": long_run.finite_queue,
    "long-run-work": long_run.workload,
    "gamma-book": yearly.gamma_book,
    "two-lines": yearly.two_lines,
    "two-heavy-claims": yearly.two_heavy_claims,
    "limited-claims": yearly.limited_claims,
    "fixed-amounts": yearly.fixed_amounts,
    "listed-claims": yearly.listed_claims,
    "stormy-year": yearly.stormy_year,
    "gamma-ruin": yearly.gamma_ruin,
    "varying-premium": steered.varying_premium,
    "diffusion": steered.diffusion,
    "square-root": steered.square_root,
    "price": steered.price,
    "control-chart": steered.control_chart,
    "finite-fluid": steered.finite_fluid,
    "shrinking-store": steered.shrinking_store,
}
_ATTEMPTS = 100


def kind_at(index: int) -> str:
    """The kinds take turns."""
    return list(KINDS)[index % len(KINDS)]


def question_at(seed: int, index: int, mild: bool = False) -> Question:
    """A kind's questions depend on its name and not on its place, so a new kind changes only their indices."""
    kind = kind_at(index)
    dice = Dice([seed, zlib.crc32(kind.encode()), index // len(KINDS)], mild)
    for _ in range(_ATTEMPTS):
        with suppress(Unsettled):
            return KINDS[kind](dice)
    raise Unsettled(f"no truth of the kind {kind} settles")

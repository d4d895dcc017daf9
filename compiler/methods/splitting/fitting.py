"""Fits an importance to a pilot's family tree.

A record of weight w whose descendants hit with weight H has E[H] = w·h(x), where h is the chance of a hit from x.
The fit minimises the convex Poisson loss Σ w·v(x) − H·log v(x) over a `Landscape`, with a penalty on bends. Few
lines reach the target, so H is noisy; later passes replace part of each line's future by the fit itself (a λ-return).
"""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from lundberg.compiler.methods.splitting.scouting import Tree
from lundberg.compiler.stepping.pilots import weighted_quantile
from lundberg.runtime.methods.splitting.landscape import Features, Landscape, Sheet, locate
from lundberg.runtime.numerics.arrays import Floats, Ints

_SAMPLE = 8000  # records in one pass of the regression
_PASSES = 6  # two on the hits alone, and the rest on λ-returns, which need a fit to fall back on
_RENEWALS = 5  # how often a λ-return falls back on the fit, in the life of a path that hits
_EVIDENCE = 3000.0  # the tree counts as this many observations, against a bend of 1 in log v
_RIDGE = 0.01  # pulls a sheet to 0 where no record speaks, and leaves common height to the levels
_LEVEL_KNOTS, _TIME_KNOTS = 12, 7  # more follow log v better, but fit more of the pilot's noise
_SHEET_SHAPES = {3: (5, 7), 7: (3, 4), np.inf: (2, 4)}  # the knots of a sheet, by the number of sheets
_TIMED_SHEETS = 2  # the first features also get a sheet against time
_USUAL_DISTANCE = 0.1  # this share of the hits' moves is made further away
_CLIFF = np.array([-0.03, 0.0])  # more knots, in that unit: a leap that falls just short is worth nothing
_EDGE = 0.002  # the share of the hits' moves beyond the outer knots
_FEW_VALUES = 8  # a feature with no more values than this gets a knot at each
_NEWTON_STEPS = 30  # a cap only: the loss is convex, and a rough fit costs no bias
_LEADER = 0.05  # a path that holds this share of what the pilot can expect has escaped narrowly
_LAST_MOMENTS = np.array([0.09, 0.05, 0.025, 0.0125])  # more knots, at these shares of the time before its end
_LEAST_GAP = 1e-3  # as a share of their range; closer knots would make the bends ill-conditioned
_COLLINEAR = 1e-9  # a correlation this near 1 is 1 but for rounding
_LEVEL_RIDGE, _DAMPING = 1e-9, 1e-12  # keep Newton's equations solvable, and are too small to move the fit
_CONVERGED = 0.5  # a step that gains less log likelihood than about this is within the noise
_HALVINGS = 30  # of a step, after which it changes nothing that matters
_MOST_LOG_SHARE, _MOST_LOG_MEAN = 30.0, 200.0  # so that a wild fit or trial step does not overflow


def fit(tree: Tree, features: Features, rng: Generator) -> Landscape:
    """Needs a record with a descendant that hit."""
    futures = _futures(tree, np.zeros(len(tree.hits)), 0.0)
    landscape = _first_levels(tree, _blank(tree, features, futures * tree.spans), futures)
    life = float((futures * tree.spans).sum())
    for number in range(_PASSES):
        expected = np.exp(
            np.minimum(tree.log_weights - tree.log_probability + landscape.at(tree.values), _MOST_LOG_SHARE)
        )
        if number > 1:
            futures = _futures(tree, expected, _RENEWALS / life)
        landscape = _regress(tree, landscape, expected, futures, rng)
    return landscape


def judge(tree: Tree, landscape: Landscape) -> tuple[float, float]:
    """Two measures along the paths that hit: the variance of log v in a move, and their number of narrow escapes.

    A line escapes narrowly when one path holds much of what the whole pilot can expect. Then a single draw decided, and
    larger ones, which would count for more, have not come up.
    """
    futures, heights = _futures(tree, np.zeros(len(tree.hits)), 0.0), landscape.at(tree.values)
    shares = np.exp(np.minimum(tree.log_weights - tree.log_probability + heights, _MOST_LOG_SHARE))
    totals = np.repeat(np.diff(np.append(0.0, shares.cumsum())[tree.bounds]), np.diff(tree.bounds))
    leader = shares > _LEADER * np.maximum(totals, 1.0)
    escapes = float(futures[leader].sum() + tree.hits[tree.hits > _LEADER].sum())
    later = (tree.parents >= 0) & (futures > 0)
    if not later.any():
        return np.inf, escapes
    changes, spans, weights = (heights - heights[tree.parents])[later], tree.spans[later], futures[later]
    squares = np.square(changes - spans * (weights @ changes) / (weights @ spans))
    # Each stretch counts by its own variance, or long waits would hide the climbs. The 3 is a normal law's kurtosis.
    return float(weights @ (np.square(squares) / spans) / (3 * max(float(weights @ squares), 1e-300))), escapes


def disagreement(tree: Tree, old: Landscape, new: Landscape) -> float:
    """The spread of the two logs' difference on the paths that hit. By the fourth power, a lesser route tells."""
    occupancy = _futures(tree, np.zeros(len(tree.hits)), 0.0) * tree.spans
    values, weights = tree.values[:, occupancy > 0], occupancy[occupancy > 0]
    gaps = new.at(values) - old.at(values)
    return float(np.average((gaps - np.average(gaps, weights=weights)) ** 4, weights=weights) ** 0.25)


def _futures(tree: Tree, expected: Floats, renewal_rate: float) -> Floats:
    """H for each record, as a share of the estimate, summed backwards through the snapshots."""
    futures, trust = tree.hits.copy(), -np.expm1(-renewal_rate * tree.spans)
    for before, first, end in zip(tree.bounds[-3::-1], tree.bounds[-2::-1], tree.bounds[::-1], strict=False):
        own = slice(first, end)
        if first == end or tree.parents[first] < 0:  # a pilot's first snapshot
            continue
        passed = futures[own] + trust[own] * (expected[own] - futures[own])
        futures[before:first] += np.bincount(tree.parents[own] - before, passed, first - before)
    return futures


def _blank(tree: Tree, features: Features, occupancy: Floats) -> Landscape:
    """Knots where the paths that hit spend their moves, and a sheet for each feature that adds something."""
    useful = np.flatnonzero(occupancy > 0)
    values, log_mass = tree.values[:, useful], np.log(occupancy[useful])
    # Knots are spaced as if far distances were logs, or the leaps of a heavy tail would leave none near the border.
    unit = abs(float(weighted_quantile(values[0], log_mass, _USUAL_DISTANCE))) or 1.0
    warped = np.arcsinh(values[0] / unit)
    inner = _filled(_knots(warped, log_mass, _even_shares(_LEVEL_KNOTS), evened=True), _LEVEL_KNOTS)
    inner = unit * np.sinh(_spread(np.append(inner, _CLIFF[(inner[0] < _CLIFF) & (inner[-1] > _CLIFF)])))
    ends = _widened(np.array([inner[0] - 1, inner[-1] + 1]), tree.values[0])
    knots = np.unique(np.append(inner, ends[(ends < inner[0]) | (ends > inner[-1])]))
    sheets = []
    distinct = _distinct_features(tree.values[:, :: 1 + len(tree.hits) // _SAMPLE])
    row_count, column_count = next(shape for most, shape in _SHEET_SHAPES.items() if len(distinct) <= most)
    for feature in distinct:
        timed = feature == 1
        rows = _knots(warped, log_mass, _tail_shares(_TIME_KNOTS if timed else row_count))
        rows = _filled(rows, _TIME_KNOTS if timed else row_count - 1)
        rows = unit * np.sinh(rows) if len(rows) > 1 else knots[[0, -1]]
        columns = _knots(values[feature], log_mass, _even_shares(_TIME_KNOTS) if timed else _tail_shares(column_count))
        if timed:  # the chance changes fastest as the time runs out
            columns = np.append(columns, columns[-1] - np.ptp(columns) * _LAST_MOMENTS)
        columns = _widened(columns, tree.values[feature])
        sheets.append(Sheet(feature, rows, columns, np.zeros((len(rows), len(columns)))))
    if sheets and sheets[0].feature == 1:  # what a hidden variable is worth depends on the time that is left
        times = sheets[0].columns
        sheets += [
            Sheet(s.feature, times, s.columns, np.zeros((len(times), len(s.columns))), along=1)
            for s in sheets[1 : 1 + _TIMED_SHEETS]
        ]
    return Landscape(features, knots, np.zeros(len(knots)), tree.log_probability, tuple(sheets))


def _even_shares(count: int) -> Floats:
    return np.linspace(_EDGE, 1 - _EDGE, count)


def _tail_shares(count: int) -> Floats:
    """Even in the log of the odds: a path may wait long at the bottom, and gain all in a few moves."""
    return 1 / (1 + (_EDGE / (1 - _EDGE)) ** np.linspace(-1, 1, count))


def _knots(values: Floats, log_mass: Floats, shares: Floats, evened: bool = False) -> Floats:
    knots = weighted_quantile(values, log_mass, shares)
    inside = np.unique(values[(values >= knots[0]) & (values <= knots[-1])])
    if len(shares) > 3 and len(inside) <= max(len(shares), _FEW_VALUES):
        return inside
    return _spread((knots + np.linspace(knots[0], knots[-1], len(shares))) / 2 if evened else knots)


def _filled(knots: Floats, parts: int) -> Floats:
    """With no gap much wider than one of so many parts, so that a lesser route has knots too."""
    gaps = np.diff(knots)
    pieces = np.maximum(np.round(gaps * parts / max(gaps.sum(), 1e-300)), 1).astype(np.intp)
    inner = (np.linspace(a, b, count, endpoint=False) for (a, b), count in zip(pairwise(knots), pieces, strict=True))
    return np.concatenate([*inner, knots[-1:]])


def _widened(knots: Floats, values: Floats) -> Floats:
    """With a knot at each end of the values, unless that is an outlier, to which a slope would be carried too far."""
    reach = float(np.ptp(knots)) or np.inf
    return _spread(np.append(knots, np.clip([values.min(), values.max()], knots.min() - reach, knots.max() + reach)))


def _spread(knots: Floats) -> Floats:
    knots = np.unique(knots)
    return knots[np.diff(knots, prepend=-np.inf) > _LEAST_GAP * np.ptp(knots)]


def _distinct_features(values: Floats) -> list[int]:
    """Those after the first that vary, and are not a linear function of an earlier one."""
    centred = values - values.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1e-300)
    units = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    repeats = np.tril(np.abs(units @ units.T) > 1 - _COLLINEAR, -1).any(axis=1)
    return [feature for feature in range(1, len(values)) if np.ptp(values[feature]) > 0 and not repeats[feature]]


def _first_levels(tree: Tree, landscape: Landscape, futures: Floats) -> Landscape:
    """H over w near each knot. It gets the orders of magnitude right, which Newton's method does slowly."""
    knots = landscape.knots
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, tree.values[0])
    log_weights, shifts = tree.log_weights + np.log(tree.spans), np.full(len(knots), -np.inf)
    np.maximum.at(shifts, nearest, log_weights)
    weights = np.bincount(nearest, np.exp(log_weights - shifts[nearest]), len(knots))
    hits = np.bincount(nearest, futures * tree.spans, len(knots))
    seen = hits > 0
    levels = np.log(hits[seen] / weights[seen]) - shifts[seen] + tree.log_probability
    return replace(landscape, levels=np.interp(knots, knots[seen], levels))


def _regress(tree: Tree, landscape: Landscape, expected: Floats, futures: Floats, rng: Generator) -> Landscape:
    chosen, counts = _subsample([tree.spans * expected, tree.spans * futures, np.ones(len(futures))], rng)
    counts *= tree.spans[chosen] * _EVIDENCE / (tree.spans * futures).sum()
    offsets = tree.log_weights[chosen] - tree.log_probability + np.log(counts)
    start = np.concatenate([landscape.levels, *(sheet.heights.ravel() for sheet in landscape.sheets)])
    design = _design(landscape, tree.values[:, chosen])
    heights = _minimise(design, offsets, futures[chosen] * counts, _penalty(landscape), start)
    levels, *parts = np.split(heights, np.cumsum([len(landscape.knots), *(s.heights.size for s in landscape.sheets)]))
    sheets = (replace(s, heights=p.reshape(s.heights.shape)) for s, p in zip(landscape.sheets, parts, strict=False))
    return replace(landscape, levels=levels, sheets=tuple(sheets))


def _subsample(masses: list[Floats], rng: Generator) -> tuple[Ints, Floats]:
    """Records drawn in proportion to each of the masses in turn, and how many each stands for."""
    chances = np.minimum(sum(mass / mass.sum() for mass in masses) * _SAMPLE / len(masses), 1.0)
    chosen = np.flatnonzero(rng.random(len(chances)) < chances)
    return chosen, 1 / chances[chosen]


def _design(landscape: Landscape, values: Floats) -> csr_array:
    """(heights, records): the share of each height in each record's log v."""
    knot, onward = locate(values[0], landscape.knots)
    places, shares, first = [knot, knot + 1], [1 - onward, onward], len(landscape.knots)
    for sheet, (row, down), (column, across) in landscape.located(values):
        for below, right in product((0, 1), repeat=2):
            places.append(first + (row + below) * len(sheet.columns) + column + right)
            shares.append((down if below else 1 - down) * (across if right else 1 - across))
        first += sheet.heights.size
    records = np.tile(np.arange(values.shape[1]), len(places))
    return csr_array((np.concatenate(shares), (np.concatenate(places), records)), shape=(first, values.shape[1]))


def _penalty(landscape: Landscape) -> Floats:
    blocks = [_bends(landscape.knots) + _LEVEL_RIDGE * np.eye(len(landscape.knots))]
    for sheet in landscape.sheets:
        rows, columns = np.eye(len(sheet.rows)), np.eye(len(sheet.columns))
        bends = np.kron(_bends(sheet.rows), columns) + np.kron(rows, _bends(sheet.columns))
        blocks.append(bends + _RIDGE * np.eye(sheet.heights.size))
    ends = np.cumsum([len(block) for block in blocks])
    penalty = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        penalty[end - len(block) : end, end - len(block) : end] = block
    return penalty


def _bends(knots: Floats) -> Floats:
    """The quadratic form that sums the squared heights of the inner knots above their neighbours' chord."""
    gaps = np.diff(knots)
    slopes = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) * (2 / (1 / gaps[1:] + 1 / gaps[:-1]))[:, None]
    return np.asarray(bends.T @ bends)


def _minimise(design: csr_array, offsets: Floats, counts: Floats, penalty: Floats, heights: Floats) -> Floats:
    """Newton's method with backtracking, for a penalised Poisson regression."""
    observed, by_record = design @ counts, design.T.tocsr()

    def loss(heights: Floats) -> tuple[float, Floats]:
        means = np.exp(np.minimum(offsets + by_record @ heights, _MOST_LOG_MEAN))
        return float(means.sum() - observed @ heights + heights @ penalty @ heights / 2), means

    value, means = loss(heights)
    for _ in range(_NEWTON_STEPS):
        gradient = design @ means - observed + penalty @ heights
        scaled = csr_array((design.data * means[design.indices], design.indices, design.indptr), shape=design.shape)
        hessian = (scaled @ by_record).toarray() + penalty
        step = np.linalg.solve(hessian + _DAMPING * np.diag(np.diag(hessian)), gradient)
        if gradient @ step < _CONVERGED:
            break
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = loss(heights - length * step)
            if trial[0] < value:
                heights, (value, means) = heights - length * step, trial
                break
    return heights

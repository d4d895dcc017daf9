"""Puts the file together: the docstring, the model's numbers, and the parts of the template that they call for."""

import math
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from string import Template

import numpy as np
from scipy.special import softmax

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.assumptions.ways import described
from lundberg.compiler.derivation.record import Equation, Sentence
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.derivation.transform import transform_of
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Program
from lundberg.compiler.standalone.laws import LawWriter
from lundberg.compiler.standalone.scope import duration, plain_aims
from lundberg.compiler.standalone.text import array_text, chosen, docstring, indented, prose, template, wrapped
from lundberg.compiler.words import vector, walk_names
from lundberg.compiler.writing import Writer
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats

_MOST_LISTED, _MOST_DERIVED = 30, 24  # lines of the model's text, and of its formulas, in the docstring
_TILT_DIGITS = 8  # the search is right to these, and any tilt gives an unbiased estimate
_MOVES_A_RUN, _FEWEST_PATHS, _MOST_PATHS = 3e7, 1e3, 1e6  # by default, for a run of some seconds
_EVEN_SHARE = 0.1  # of the paths, as a piece's probability may be far above what its exponent suggests
_MOST_TIED = 1e-4  # of the probability, which moving the levels by their ties may add or take


def script_of(program: Program, name: str, problem: Problem) -> str:
    """Raises `NotApplicable` unless the plain estimator serves the event."""
    aims, kernel = plain_aims(problem), problem.kernel
    thetas = np.array([[float(f"{x:.{_TILT_DIGITS}g}") for x in aim.tilt.theta[0]] for aim in aims])
    moves = max(duration(aim) * float(aim.tilt.pace[0]) for aim in aims)
    target = _Target(problem, aims)
    features = _features(problem, target, mixture=len(aims) > 1)
    writer, subject = LawWriter(max(moves, 1.0)), Subject(program, lambda plan: None)
    spelt = {law: writer.call(kernel.increments[law], thetas) for law in np.unique(kernel.law).tolist()}
    calls = [spelt[law] for law in kernel.law.tolist()]
    steps = list(dict.fromkeys(calls)) if "chain" in features else calls
    paths = 10 ** math.floor(math.log10(np.clip(_MOVES_A_RUN / (moves + 1), _FEWEST_PATHS, _MOST_PATHS)))
    data = [
        *_process_data(problem, features, [steps.index(call) for call in calls]),
        *target.data(features),
        *_tilt_data(aims, thetas),
        f"PATHS = {paths:_}",
    ]
    return Template(chosen(template("estimator.txt"), features)).substitute(
        docstring=docstring(_documentation(subject, name, problem, aims, thetas)),
        data="\n".join(line if line.startswith("#") else wrapped(line) for line in data),
        laws=writer.functions,
        steps="\n".join(wrapped(f"{step},", indent=8) for step in steps),
    )


class _Target:
    """The distinct planes, and each piece as a list of their numbers."""

    def __init__(self, problem: Problem, aims: Sequence[Aim]) -> None:
        self.horizon, kernel = aims[0].piece.last, problem.kernel
        self.planes: dict[tuple[tuple[float, ...], float, str], int] = {}
        self.pieces: list[list[int]] = []
        pulls = {id(aim.piece): aim.multipliers for aim in aims}
        for piece in problem.aims.reachable[0]:
            levels = np.array([evaluate(level, Frame()) for level in piece.levels])
            sizes = np.abs(levels) + np.abs(piece.normals) @ np.abs(kernel.origin)
            stepwise = [kernel.table.lattice(normal) is not None for normal in piece.normals]
            sizes += np.abs(piece.normals) @ kernel.spreads * (stepwise | (sizes == 0))
            ties = 10.0 ** np.ceil(np.log10(TIE * sizes + 1e-300))
            if (pulls.get(id(piece), 0.0) * ties).sum() > _MOST_TIED:
                raise NotApplicable("the target is too thin for the rounding of sums in doubles")
            rows = zip(piece.normals.tolist(), piece.slopes.tolist(), levels, piece.strict, ties, strict=True)
            planes = ((tuple(a), c, f"{array_text(b)} {'-+'[int(strict)]} {tie:.0e}") for a, c, b, strict, tie in rows)
            self.pieces.append([self.planes.setdefault(plane, len(self.planes)) for plane in planes])

    def data(self, features: set[str]) -> Iterator[str]:
        normals, slopes, levels = zip(*self.planes, strict=True)
        left = "NORMALS @ walks" + " + SLOPES * time" * ("slopes" in features)
        yield f"# A piece of the target is where {left} >= LEVELS in its rows."
        yield "# Each level is moved by more than rounding, to tell > from >=."
        yield f"NORMALS = np.array({array_text(normals)})"
        if "slopes" in features:
            yield f"SLOPES = np.array({array_text(slopes)})"
        yield f"LEVELS = np.array([{', '.join(levels)}])"
        yield f"PIECES = {self.pieces}"
        if "horizon" in features:
            yield f"HORIZON = {array_text(self.horizon)}"


def _features(problem: Problem, target: _Target, mixture: bool) -> set[str]:
    kernel, event = problem.kernel, problem.event
    chain, at = kernel.graph.states > 1, event.first == event.last
    noise = kernel.noise is not None and bool(kernel.noise.any())
    moving = kernel.table.spreads[kernel.law].any() or kernel.table.means[kernel.law].any()
    features = {
        "chain": chain,
        "choice": len(kernel.law) > 1,
        "flow": kernel.continuous,
        "jumps": moving or not (chain and kernel.continuous),
        "noise": noise,
        "horizon": event.last < math.inf,
        "at": at,
        "lines": kernel.continuous and not at and not noise,
        "bridges": noise and not at,
        "planes": len(target.planes) > 1,
        "slopes": any(slope for _, slope, _ in target.planes),
        "mixture": mixture,
    }
    features["inside"] = features["jumps"] or at or (features["bridges"] and features["planes"])
    return {name for name, present in features.items() if present}


def _process_data(problem: Problem, features: set[str], steps: Sequence[int]) -> Iterator[str]:
    kernel, chain = problem.kernel, "chain" in features
    by_state, weight = slice(None) if chain else 0, "RATE" if kernel.continuous else "CHANCE"
    yield f"START = np.array({array_text(kernel.origin)}, dtype=float)"
    if chain:
        yield f"FIRST_STATE = np.array({array_text(kernel.start)})"
        columns = {"SOURCE": kernel.graph.source, "DESTINATION": kernel.graph.destination, weight: kernel.weight}
        columns |= {"STEP": np.array(steps)} if "jumps" in features else {}
        moves = (f"({array_text(move)[1:-1]})" for move in np.column_stack(list(columns.values())))
        yield f"MOVES = [{', '.join(moves)}]"
        yield f"{', '.join(columns)} = map(np.array, zip(*MOVES, strict=True))"
    elif features & {"flow", "choice"}:
        yield f"{weight} = np.array({array_text(kernel.weight)})"
    if kernel.continuous:
        yield f"DRIFT = np.array({array_text(kernel.drift[by_state])})"
    if kernel.noise is not None and "noise" in features:
        yield f"ROOT = np.array({array_text(covariance_root(kernel.noise)[by_state])})"
        yield "NOISE = ROOT @ ROOT.swapaxes(-1, -2)  # the covariance in a unit of time"


def _tilt_data(aims: Sequence[Aim], thetas: Floats) -> Iterator[str]:
    if len(aims) == 1:
        yield f"THETA = np.array({array_text(thetas[0])}, dtype=float)"
    else:
        yield f"THETAS = np.array({array_text(thetas)}, dtype=float)"
        shares = (1 - _EVEN_SHARE) * softmax([-aim.exponent for aim in aims]) + _EVEN_SHARE / len(aims)
        yield f"SHARES = np.array({array_text(shares)})"


def _documentation(subject: Subject, name: str, problem: Problem, aims: Sequence[Aim], thetas: Floats) -> Iterator[str]:
    program, kernel = subject.program, problem.kernel
    source = program.syntax.source
    yield from prose(f"Estimates {name} = {subject.question(name)} by exponential tilting.")
    yield ""
    changed = ", ".join(f"{param} = {_shown(program.params[param])}" for param in program.overrides)
    yield from prose(
        "Run this file, or call estimate(paths, seed) for (log10, rel_error). Lundberg compiled it from "
        f"{PurePath(source.path).name}{f', with {changed}' * bool(changed)}, and it holds at those params only."
    )
    yield ""
    yield from _at_most(_MOST_LISTED, indented([line for line in source.text.splitlines() if line.strip()]))
    yield ""
    derived: list[str] = []
    for block in transform_of(subject, kernel).blocks:
        if isinstance(block, Equation):
            derived += indented(block.text.splitlines())
        elif isinstance(block, Sentence):
            before = derived.pop() + " " if derived and not derived[-1].startswith(" ") else ""
            derived += prose(before + block.text)
    yield from _at_most(_MOST_DERIVED, derived)
    yield ""
    yield from _estimator(subject, problem, aims, thetas)


def _estimator(subject: Subject, problem: Problem, aims: Sequence[Aim], thetas: Floats) -> Iterator[str]:
    kernel, writer = problem.kernel, Writer(problem.process, subject.program.params)
    chain, letter = kernel.graph.states > 1, writer.fresh("θ")
    ratio = f"exp({letter}·(S(τ) − S(0)) − τ Λ({letter}))" + " r(X(τ))" * chain
    states = (kernel.process.describe(kernel.values[:, x].tolist()) for x in range(min(kernel.graph.states, 2)))
    numbered = f", and its states X are numbered from 0: {'; '.join(states)}{'; and so on' * (kernel.graph.states > 2)}"
    weight, scaled = ("rate", "") if kernel.continuous else ("probability", f", and divided by exp(Λ({letter}))")
    sentences = (
        f"In the code the walks S are {walk_names(problem.process)}{numbered * chain}.",
        f"Under the tilt each law is weighed by exp({letter}·step), and each move's {weight} by the mean of that",
        f"{' times r(new state) / r(old state)' * chain}{scaled}.",
        " The right eigenvector r weighs the first state too, and has the mean 1 there." * chain,
        " A path follows one tilt, drawn by the shares." * (len(aims) > 1),
        " As in Collamore (2002), a hit at the time τ has the weight",
    )
    yield from prose(f"{sentences[0]} {''.join(sentences[1:])}")
    yield f"    1 / Σ share · {ratio}" if len(aims) > 1 else f"    1 / ({ratio})"
    yield "The probability of a piece of the target is about exp(−I):"
    pieces = zip(aims, thetas, strict=True)
    lines = [
        f"    {described(a.piece, writer)}: {letter} = {vector(theta)}, I = {a.exponent:.6g}" for a, theta in pieces
    ]
    yield from _at_most(_MOST_DERIVED, lines)


def _shown(value: float | Floats) -> str:
    return array_text(value) if np.size(value) <= _MOST_LISTED else f"{np.size(value):,} numbers"


def _at_most(count: int, lines: list[str]) -> list[str]:
    return lines if len(lines) <= count else [*lines[: count - 1], f"    ... and {len(lines) - count + 1} more lines"]

"""The section for a query that no tilt serves: the model's moves, and the equation that its method solves."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from lundberg.compiler.derivation.record import Block, Equation, Grid, Section, Sentence
from lundberg.compiler.derivation.tilted import is_matrix
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.plan import Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Exponent, Program, Query
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.formulas.expr import TRUE, Draw
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Named, Process, Rule

_MOST_RULES = 24  # a longer list would not be read
_HITTING = (
    Equation("h(x) = Σ P(x, y)·h(y), summed over y", r"h(x) = \sum_y P(x, y)\, h(y)"),
    Equation("Σ Q(x, y)·h(y) = 0, summed over y", r"\sum_y Q(x, y)\, h(y) = 0"),
)
_TIMED = (
    Equation("h(x, n) = Σ P(x, y)·h(y, n - 1), summed over y", r"h(x, n) = \sum_y P(x, y)\, h(y, n - 1)"),
    Equation("dh(x, s)/ds = Σ Q(x, y)·h(y, s), summed over y", r"\partial_s h(x, s) = \sum_y Q(x, y)\, h(y, s)"),
)
_SURVIVAL = (
    Equation("Σ P(x, y)·r(y) = exp(-λ)·r(x), summed over y", r"\sum_y P(x, y)\, r(y) = e^{-\lambda}\, r(x)"),
    Equation("Σ Q(x, y)·r(y) = -λ·r(x), summed over y", r"\sum_y Q(x, y)\, r(y) = -\lambda\, r(x)"),
)
_BALANCE = (
    Equation("Σ π(x)·P(x, y) = π(y), summed over x", r"\sum_x \pi(x)\, P(x, y) = \pi(y)"),
    Equation("Σ π(x)·Q(x, y) = 0, summed over x", r"\sum_x \pi(x)\, Q(x, y) = 0"),
)
_RATIO = Equation("E[∫ f dt, from 0 to τ] / E[τ]", r"E\left[\int_0^\tau f\, dt\right] / E[\tau]")
_CYCLES = Equation("E[exp(λ·τ); τ < T] = 1", r"E\left[e^{\lambda \tau};\ \tau < T\right] = 1")


def chain_section(problem: Problem, program: Program, query: Query, plan: Plan | None, obstacle: str) -> Section:
    blocks: list[Block] = [Sentence(f"There is no tilt to derive, because {obstacle}.")]
    continuous, rules = problem.process.continuous, problem.process.rules
    moving = [rule for rule in rules if rule.states]
    if 0 < len(moving) <= _MOST_RULES:
        with suppress(Unwritable):
            rows = tuple(_RuleWriter(program.process, program.params).row(rule) for rule in moving)
            operator = "generator Q" if continuous else "transition law P"
            blocks.append(Sentence(f"The states move by the {operator} of these rules:"))
            blocks.append(Grid(("line", "when", "rate" if continuous else "probability", "move"), rows))
    return Section("The equation", (*blocks, *_equation(problem, query, plan)))


class _RuleWriter(Writer):
    """For one rule, whose draws it names as they come up."""

    def __init__(self, process: Process, params: Mapping[str, float | Floats]) -> None:
        super().__init__(process, params)
        self.names: dict[int, str] = {}

    def draw(self, draw: Draw) -> str:
        if draw.key not in self.names:
            self.names[draw.key] = self.fresh("z")
        return self.names[draw.key] + f"[{draw.component}]" * bool(draw.component)

    def row(self, rule: Rule) -> tuple[str, ...]:
        line, states = str(rule.site[0]), self.process.states
        if is_matrix([rule]):
            return line, "always", "by its matrix", f"{states[rule.states[0].index].name} → another value"
        moves = [f"{states[change.index].name} → {self.value_of(change.index, change.value)}" for change in rule.states]
        for drawing in reversed(rule.drawings):
            if drawing.key in self.names:
                law = self.named(drawing.law) if isinstance(drawing.law, Named) else law_name(drawing)
                moves.append(f"{self.names[drawing.key]} ~ {law}")
        weight = "rest" if rule.weight is None else self.formula(rule.weight)
        return line, "always" if rule.guard == TRUE else self.formula(rule.guard), weight, ", ".join(moves)


def _equation(problem: Problem, query: Query, plan: Plan | None) -> Iterator[Block]:
    continuous, method = problem.process.continuous, plan.method if plan else None
    if problem.event.long_run:
        yield from _long_run(problem, plan) if plan else ()
    elif method == "regenerative":
        yield Sentence("Let τ be the time of the return to one state, and T that of the hit. The exponent λ solves")
        yield _CYCLES
        yield Sentence("The mean is taken over simulated cycles.")
    elif isinstance(query, Exponent) and method == "exact":
        yield Sentence("With x and y outside the target, the exponent λ belongs to the positive eigenvector r:")
        yield _SURVIVAL[continuous]
    elif method == "plain":
        yield Sentence("Paths follow the model's own rules, and the estimate is the share of them that hit.")
    elif method == "steering":
        yield Sentence(
            "Let h(x) be the probability of the event from x. A move x → y drawn in proportion to its rate times h(y) "
            "would give every path the same weight. A sum of products stands in for h, fitted to the equation h = Ph. "
            "Every possible move keeps a chance, so a poor fit costs variance, and no bias."
        )
    elif method == "splitting":
        yield Sentence(
            "Let h(x) be the probability of the event from x. Paths carry weights, and a guess at h steers them: one "
            "whose weight times the guess has grown is split into copies that share its weight, and one for which it "
            "has shrunk plays Russian roulette. A poor guess costs variance, and no bias."
        )
    elif method == "exact" and not problem.about_walks:
        timed = problem.event.last < float("inf")
        ends = "1 in the target" + ", and 0 where the condition after `before` holds" * (problem.event.stop is not None)
        left = f", with {'the time s' if continuous else 'n steps'} left" * timed
        yield Sentence(
            f"Let h be the probability of the event from the state x{left}. At the hit it is {ends}. Before it,"
        )
        yield (_TIMED if timed else _HITTING)[continuous]


def _long_run(problem: Problem, plan: Plan) -> Iterator[Block]:
    """Where the query is restated as an event, the plan's own lines say so."""
    if plan.method == "regenerative":
        yield Sentence("With τ the time between two visits to one state, the long-run average of f is")
        yield _RATIO
        yield Sentence("Both means are taken over simulated cycles.")
    elif plan.summary.startswith("the long-run law"):
        yield Sentence("Each closed class counts by the chance of ending in it. There the share of time π solves")
        yield _BALANCE[problem.process.continuous]

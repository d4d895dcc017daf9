"""Which method `auto` takes: the first of its list that applies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module

from lundberg.compiler.plan import NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem


@dataclass(frozen=True)
class Method:
    name: str  # as `--method` has it
    module: str  # imported only when its turn comes, which keeps the start of a run short
    draws_paths: bool = False

    def plan(self, problem: Problem) -> Plan:
        plan: Plan = import_module(f"lundberg.compiler.methods.{self.module}").plan(problem)
        return plan


FOR_EVENTS = (
    Method("exact", "exact.chain"),
    Method("exact", "exact.walk"),
    Method("tilt", "tilt.plan", draws_paths=True),
    Method("big-jump", "big_jump.ladder"),
    Method("big-jump", "big_jump.mixture", draws_paths=True),
    Method("splitting", "splitting.plan", draws_paths=True),
    Method("plain", "plain.plan", draws_paths=True),
)
FOR_EXPONENTS = (
    Method("exact", "exact.exponent"),
    Method("regenerative", "regenerative.plan"),
)


def choose(methods: Sequence[Method], problem: Problem, asked: str) -> Plan:
    """The plan's `passed_over` says why each method before it did not apply."""
    candidates = [method for method in methods if asked in ("auto", method.name)]
    if not candidates:
        names = " or ".join(dict.fromkeys(method.name for method in methods))
        raise NotApplicable(f"the method {asked} does not answer this kind of query; use {names}")
    refusals: dict[str, list[str]] = {}
    for method in candidates:
        try:
            plan = method.plan(problem)
        except NoValidMethod:
            raise
        except NotApplicable as refusal:
            refusals.setdefault(method.name, []).append(str(refusal))
        else:
            return replace(plan, passed_over=tuple(_lines(refusals, but=plan.method)))
    raise NotApplicable("; ".join(_lines(refusals)))


def _lines(refusals: dict[str, list[str]], but: str = "") -> list[str]:
    """One for each reason, with the methods that give it."""
    by_reason: dict[str, list[str]] = {}
    for name, reasons in refusals.items():
        if name != but:
            by_reason.setdefault(", and ".join(dict.fromkeys(reasons)), []).append(name)
    return [
        f"{' and '.join(names)} {'does' if len(names) == 1 else 'do'} not apply: {reason}"
        for reason, names in by_reason.items()
    ]

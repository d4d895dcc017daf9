"""Breaks one method on purpose."""

from dataclasses import replace

from toy_samplers import Biased

from lundberg.compiler.methods import choice


def break_method(monkeypatch, name, warnings=(), **factors):
    """The method's sampler is `Biased` by these factors, and its plan has these warnings too."""
    plan_by = choice._plan_by

    def broken(method, problem):
        plan = plan_by(method, problem)
        if method.name != name:
            return plan
        spec = replace(plan.spec, sampler=Biased(plan.spec.sampler, **factors))
        return replace(plan, spec=spec, warnings=(*plan.warnings, *warnings))

    monkeypatch.setattr(choice, "_plan_by", broken)

"""The model to be explained, with what its text says beyond its lowered program."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from lundberg.compiler.lowering.model import lower
from lundberg.compiler.plan import Outcome, Plan
from lundberg.compiler.program import Program
from lundberg.dsl import tree
from lundberg.runtime.process import Process
from lundberg.runtime.spec import Estimate


@dataclass(frozen=True)
class Subject:
    """`estimate` carries out a plan briefly, and gives None if that finds nothing. `simulation` plans one."""

    program: Program
    estimate: Callable[[Plan], Estimate | None]
    simulation: Callable[[], Outcome | None] = lambda: None

    def question(self, query: str) -> str:
        return next(
            s.wording for s in self.program.syntax.statements if isinstance(s, tree.Query) and s.name.text == query
        )

    @property
    def files(self) -> Mapping[str, str]:
        """The `csv(...)` call of each param that is read from a file."""
        return {
            statement.name.text: self.program.syntax.source.excerpt(statement.value.span)
            for statement in self.program.syntax.statements
            if isinstance(statement, tree.Param) and statement.name.text not in self.program.overrides
            if isinstance(statement.value, tree.Call) and statement.value.function.text == "csv"
        }

    def with_matrix_entries(self) -> Process:
        """The process with a rule for each entry of a `transitions` matrix, which keeps the params' names.

        Lowering turns a constant matrix into bare numbers, so each is made to look as if it depended on its state.
        """

        def varying(node: tree.Transitions) -> tree.Transitions:
            always = tree.Comparison((node.state, node.state), ("==",), node.span)
            return replace(node, matrix=tree.Conditional(node.matrix, always, node.matrix, node.span))

        statements = tuple(varying(s) if isinstance(s, tree.Transitions) else s for s in self.program.syntax.statements)
        if statements == self.program.syntax.statements:
            return self.program.process
        return lower(replace(self.program.syntax, statements=statements), self.program.overrides).process

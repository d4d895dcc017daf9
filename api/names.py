"""The names of queries and params that a caller gives, held against the program's."""

from lundberg.api.errors import UsageError
from lundberg.compiler.program import Program
from lundberg.dsl.diagnostics import listing, nearest, quote


def require_query(program: Program, name: str | None) -> str:
    """The name if the program has it; for None, that of the only query."""
    queries = tuple(program.queries)
    if name is None and len(queries) == 1:
        return queries[0]
    if name is None and queries:
        raise UsageError(f"name one of the queries {listing(queries, 'or')}")
    return _known("query", name or "", queries)


def require_param(program: Program, name: str) -> str:
    return _known("param", name, tuple(program.params))


def _known(kind: str, name: str, names: tuple[str, ...]) -> str:
    if name in names:
        return name
    if not names:
        raise UsageError(f"the model has no {kind}")
    close = nearest(str(name), names)
    hint = f"did you mean `{close}`?" if close else f"it has {listing(names)}"
    raise UsageError(f"the model has no {kind} {quote(str(name))}; {hint}")

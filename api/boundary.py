"""Turns the exceptions of the inner layers into the package's own."""

from collections.abc import Iterator
from contextlib import contextmanager

from lundberg.api.errors import ModelError, Refused, TimeLimit, WorkerError
from lundberg.compiler.plan import NotApplicable
from lundberg.dsl import diagnostics
from lundberg.dsl.source import Source
from lundberg.runtime.execution.chunks import CrewError
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import OutOfTime


@contextmanager
def public_errors(source: Source | None = None) -> Iterator[None]:
    try:
        yield
    except diagnostics.InvalidModel as error:
        raise ModelError(error.diagnostics) from None
    except ModelFault as fault:
        raise ModelError([(source or Source("")).diagnostic_at(fault.site, fault.message, fault.hint)]) from None
    except NotApplicable as refusal:
        raise Refused(str(refusal)) from None
    except FloatingPointError as error:
        raise Refused(f"the computation broke down: {error}") from error
    except OutOfTime:
        raise TimeLimit("time ran out before there was an estimate; allow more seconds") from None
    except CrewError as error:
        raise WorkerError(str(error)) from None

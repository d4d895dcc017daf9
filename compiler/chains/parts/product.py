"""The joint law of independent parts, as far as some formulas can tell their states apart.

The parts join one at a time. Two joint states are merged as soon as every unfinished operation in the formulas has got
the same values from them, so a sum of n parts keeps n + 1 states of 2^n. One real state stands for each merged set, and
the formulas can be read on the result as on any law. Only positive numbers are added, so nothing cancels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.dependence import Part
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr, Lookup, Op, State, children
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import group_sum, log_sum
from lundberg.runtime.spec import check_deadline

ASSOCIATIVE = ("add", "mul", "min", "max", "and", "or")
_MOST_WORK = 20_000_000  # joint states over all the parts, which is a few seconds
_MOST_CELLS = 12_000_000  # numbers in the states that are handed back
_KEPT_BITS = 44  # sums of the same terms in another order agree in so many
_ORDINARY = 1e-250, 1e250  # beyond these, different values may round to one


def joint_law(parts: Sequence[Part], laws: Sequence[StartLaw], formulas: Sequence[Expr], deadline: float) -> StartLaw:
    """Raises `NotApplicable` if the formulas tell too many states apart."""
    schedule = _Schedule(parts, formulas)
    held: dict[object, Floats] = {}
    logs, work, trail = np.zeros(1), 0, list[Ints]()
    for turn, place in enumerate(schedule.order):
        check_deadline(deadline)
        law = laws[place]
        work += len(logs) * law.size
        if work + len(logs) * (len(parts) - turn) > _MOST_WORK:
            raise NotApplicable(f"the query tells over {len(logs):,} joint states of its independent parts apart")
        earlier, own = np.divmod(np.arange(len(logs) * law.size), law.size)
        held = {key: values[earlier] for key, values in held.items()}
        schedule.advance(turn, held, law.values[:, own])
        kept, groups = _merged(list(held.values()), len(own))
        held = {key: values[kept] for key, values in held.items()}
        logs = group_sum(logs[earlier] + law.log_probabilities[own], groups, len(kept))
        trail.append(kept.astype(np.int32))
    return StartLaw(
        _traced_back([(parts[place], laws[place]) for place in schedule.order], trail),
        logs,
        float(log_sum(np.array([law.log_neglected for law in laws]))),
        any(law.lossy for law in laws),
        tuple(dict.fromkeys(warning for law in laws for warning in law.warnings)),
    )


class _Schedule:
    """Parts take their turns in the order in which the formulas name them. A node is read at its last part's turn."""

    def __init__(self, parts: Sequence[Part], formulas: Sequence[Expr]) -> None:
        self._parts = parts
        self._place = {state: place for place, part in enumerate(parts) for state in part.kept}
        self._turn: dict[int, int] = {}
        self._spans: dict[int, tuple[int, int]] = {}  # by node: the turns of its first and last parts
        self._due: list[list[Expr]] = [[] for _ in parts]
        self._readers: dict[int, list[Op | Lookup]] = {}
        self._roots = {id(formula) for formula in formulas}
        for formula in formulas:
            self._visit(formula)
        self.order = [*self._turn, *(place for place in range(len(parts)) if place not in self._turn)]

    def _visit(self, node: Expr) -> tuple[int, int] | None:
        if id(node) not in self._spans:
            if isinstance(node, State):
                spans = [(self._turn.setdefault(self._place[node.index], len(self._turn)),) * 2]
            elif not (spans := [span for child in children(node) if (span := self._visit(child))]):
                return None
            first, last = self._spans[id(node)] = min(span[0] for span in spans), max(span[1] for span in spans)
            self._due[last].append(node)
            if first < last and isinstance(node, Op | Lookup):
                for child in children(node):
                    self._readers.setdefault(id(child), []).append(node)
        return self._spans[id(node)]

    def advance(self, turn: int, held: dict[object, Floats], states: Floats) -> None:
        """`held` has what each unfinished node has got so far, and the values of the finished formulas."""
        for node in self._due[turn]:
            readers = self._readers.get(id(node), [])
            if not readers and id(node) not in self._roots:
                continue
            if self._spans[id(node)][0] == turn:
                values = evaluate(self._parts[self.order[turn]].translate(node), Frame(states))
            else:
                values = self._finished(node, held)
            values = np.broadcast_to(values, states.shape[1])
            if id(node) in self._roots:
                held[id(node), None] = values
            for reader in readers:
                if not (isinstance(reader, Op) and reader.name in ASSOCIATIVE):
                    held[id(reader), id(node)] = values
                elif id(reader) in held:
                    held[id(reader)] = _applied(reader, [held[id(reader)], values])
                else:
                    held[id(reader)] = values

    def _finished(self, node: Expr, held: dict[object, Floats]) -> Floats:
        assert isinstance(node, Op | Lookup)
        operands = children(node)
        fixed = {id(each): evaluate(each, Frame()) for each in operands if id(each) not in self._spans}
        if isinstance(node, Op) and node.name in ASSOCIATIVE:
            return _applied(node, [held.pop(id(node)), *(fixed[id(each)] for each in operands if id(each) in fixed)])
        got = fixed | {key: held.pop((id(node), key)) for key in set(map(id, operands)) - set(fixed)}
        return _applied(node, [got[id(each)] for each in operands])


def _applied(node: Op | Lookup, operands: list[Floats]) -> Floats:
    values = np.array(np.broadcast_arrays(*operands))
    slots = tuple(State(slot, whole=not (row % 1).any()) for slot, row in enumerate(np.nan_to_num(values)))
    if isinstance(node, Lookup):
        return evaluate(replace(node, indices=slots), Frame(values))
    result = evaluate(Op(node.name, slots), Frame(values))
    if node.name in ("add", "sub") and not all(slot.whole for slot in slots):  # as a comparison would judge a tie
        return np.where(np.abs(result) < TIE * np.abs(values).sum(axis=0), 0.0, result)
    return result


def _merged(columns: list[Floats], rows: int) -> tuple[Ints, Ints]:
    """One row of each set with equal values, and the set of each row."""
    values = np.array([np.zeros(rows), *columns])
    sizes = np.abs(values[values != 0])
    if not np.all((sizes > _ORDINARY[0]) & (sizes < _ORDINARY[1])):
        raise NotApplicable("a formula on its independent parts is undefined, or near the limits of doubles")
    fraction, exponent = np.frexp(values)
    keys = np.where(values % 1 == 0, values, np.ldexp(np.rint(np.ldexp(fraction, _KEPT_BITS)), exponent - _KEPT_BITS))
    order = np.lexsort(keys)
    opens = np.append(True, np.diff(keys[:, order]).any(axis=0))
    groups = np.empty(rows, dtype=np.intp)
    groups[order] = np.cumsum(opens) - 1
    return order[opens], groups


def _traced_back(joined: list[tuple[Part, StartLaw]], trail: list[Ints]) -> Floats:
    variables, rows = sum(len(part.kept) for part, _ in joined), np.arange(len(trail[-1]))
    if variables * len(rows) > _MOST_CELLS:
        raise NotApplicable(f"the query takes {len(rows):,} values on its independent parts")
    values = np.empty((variables, len(rows)))
    for (part, law), kept in zip(reversed(joined), reversed(trail), strict=True):
        rows, own = np.divmod(kept[rows], law.size)
        values[list(part.kept)] = law.values[:, own]
    return values

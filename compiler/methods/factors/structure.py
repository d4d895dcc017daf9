"""Finds the factors, and writes the outputs as a sum of terms that are independent given them.

The outputs are split into linear terms, and those into groups that share no draw but factors. A group must be one
draw, a random sum, or a choice that a finite draw or a threshold makes among such. Where it is none of these, the
draws that hold it together become factors, and the search begins again.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from itertools import count
from typing import cast

from lundberg.compiler.algebra import apply, linear_form, substitute
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.rewriting import fill, needs
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.lowering.margins import entries
from lundberg.compiler.methods.factors.cases import DrawCase, by_thresholds, by_values, maps_of
from lundberg.compiler.methods.factors.unrolling import FRESH_KEYS
from lundberg.compiler.methods.factors.vectors import in_numbers, is_elliptical
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ZERO, Const, Draw, Expr, Lookup, Op, Variable, children, leaves
from lundberg.runtime.formulas.folding import groups
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.methods.factors.given import SUMS
from lundberg.runtime.methods.factors.terms import Summand
from lundberg.runtime.process import Compound, Drawing, Named
from lundberg.runtime.spec import check_deadline

MOST_FACTORS = 24  # a mixture of normals can be fitted in so many dimensions from a few thousand points
_FEW_DRAWS = 8  # a group with more is held together by factors, and not by a choice
_LARGEST_TERM = 64  # nodes, which are evaluated one by one

_COIN = cast(TiltableFamily, FAMILIES["Bernoulli"])

Scope = Mapping[int, Drawing]
_Column = tuple[Expr, list[Expr]]  # a linear term, with its coefficient in each output


@dataclass(frozen=True)
class Structure:
    factors: tuple[tuple[Drawing, Expr], ...]  # each with its value at the score `Variable`
    terms: tuple[Summand, ...]  # their formulas read the factors as draws


def structure_of(drawings: Sequence[Drawing], outputs: Sequence[Expr], starts: set[int], deadline: float) -> Structure:
    """`starts` are the keys that are factors if no others are needed. Raises `NotApplicable` if no few draws serve."""
    keys = count(2 * FRESH_KEYS)
    scope, outputs = in_numbers(drawings, outputs, _common_vectors(drawings, outputs), keys)
    factors: set[int] = set()
    while True:
        splitter = _Splitter(factors, keys, deadline)
        terms = splitter.terms(outputs, scope)
        wanted = splitter.wanted or (set() if factors else starts & scope.keys())
        if not wanted:
            break
        if not wanted <= scope.keys():
            raise NotApplicable("each of many terms has draws that are not added up")
        factors |= wanted
        for key in reversed(list(scope)):
            factors |= needs(scope[key]) if key in factors else set()
        if len(factors) > MOST_FACTORS:
            raise NotApplicable(f"it takes more than {MOST_FACTORS} draws to make the rest a sum of independent terms")
    if not factors:
        raise NotApplicable("the terms share no draw")
    if all(node.kind in ("fixed", "total") for term in terms for node in term.nodes()):
        raise NotApplicable("given the draws that the terms share, nothing random is left to tilt")
    if max(len(list(term.nodes())) for term in terms) > _LARGEST_TERM:
        raise NotApplicable("a random sum has sizes of too many parts")
    return Structure(tuple((d, _at_score(d)) for k, d in scope.items() if k in factors), tuple(terms))


def _common_vectors(drawings: Sequence[Drawing], outputs: Sequence[Expr]) -> set[int]:
    """The keys of the vectors that have no entry which only one term reads."""
    vectors = {drawing.key for drawing in drawings if is_elliptical(drawing)}
    if not vectors:
        return vectors
    terms = {term for output in outputs for term in linear_form(output, lambda part: not isinstance(part, Const))[1]}
    readers = Counter(leaf for term in terms for leaf in leaves(term))
    for drawing in drawings:
        readers.update(dict.fromkeys(law_leaves(drawing.law), 2))
    return vectors - {leaf.key for leaf, times in readers.items() if isinstance(leaf, Draw) and times == 1}


def _at_score(drawing: Drawing) -> Expr:
    if (maps := maps_of(drawing)) is None:
        subject = f"the draw of {law_name(drawing)} on line {drawing.site[0]}"
        raise NotApplicable(f"{subject} is not just added to the total, and has no quantile by which to shift it")
    return maps.value(Variable())


def _total(terms: Sequence[Summand]) -> Summand:
    return terms[0] if len(terms) == 1 else Summand("total", (), tuple(terms))


def _outputs(columns: Sequence[_Column]) -> list[Expr]:
    rows = zip(*([apply("mul", coefficient, term) for coefficient in column] for term, column in columns), strict=True)
    return [apply("add", *row) for row in rows]


class _Splitter:
    def __init__(self, factors: Set[int], keys: Iterator[int], deadline: float) -> None:
        self.factors, self.keys, self.deadline = factors, keys, deadline
        self.wanted: set[int] = set()  # further factors
        self._known: dict[int, tuple[Expr, frozenset[int]]] = {}

    def own(self, expr: Expr) -> frozenset[int]:
        """The keys that a formula reads, but for factors."""
        if not isinstance(expr, Op | Lookup):
            return frozenset([expr.key] if isinstance(expr, Draw) and expr.key not in self.factors else [])
        if id(expr) not in self._known:
            self._known[id(expr)] = expr, frozenset[int]().union(*map(self.own, children(expr)))
        return self._known[id(expr)][1]

    def varies(self, expr: Expr) -> bool:
        return bool(self.own(expr))

    def terms(self, outputs: Sequence[Expr], scope: Scope) -> list[Summand]:
        """At least one. They mean nothing if further factors are wanted."""
        forms = [linear_form(output, self.varies) for output in outputs]
        columns: dict[Expr, list[Expr]] = {}
        for place, (_, terms) in enumerate(forms):
            for term, coefficient in terms.items():
                columns.setdefault(term, [ZERO] * len(forms))[place] = coefficient
        offsets, listed, found = tuple(offset for offset, _ in forms), list(columns.items()), []
        behind = [self._behind(self.own(term), scope) for term in columns]
        for group in _linked(behind):
            check_deadline(self.deadline)
            found += self._group([listed[place] for place in group], [behind[place] for place in group], scope)
        return found + [Summand("fixed", offsets)] * (not found or any(offset != ZERO for offset in offsets))

    def _behind(self, keys: Set[int], scope: Scope) -> set[int]:
        return set(keys).union(*(self._behind(needs(scope[key]) - self.factors, scope) for key in keys))

    def _group(self, columns: list[_Column], behind: list[set[int]], scope: Scope) -> list[Summand]:
        readers = Counter(key for keys in behind for key in keys)
        if len(readers) <= _FEW_DRAWS and (found := self._as_one(columns, {k: scope[k] for k in sorted(readers)})):
            return found
        self.wanted |= self._ties(readers, columns[0][0], scope)
        return []

    def _as_one(self, columns: list[_Column], scope: Scope) -> list[Summand]:
        bare = [(term, column) for term, column in columns if isinstance(term, Draw)]
        alone = len(bare) == len(columns) and len({term.key for term, _ in bare}) == 1
        if alone and (found := self._added_up(bare, scope)):
            return found
        outputs, arguments = _outputs(columns), set[int]().union(*map(needs, scope.values()))
        for key, drawing in scope.items():
            if needs(drawing) <= self.factors and not isinstance(drawing.law, Compound):
                branches = by_values(drawing, outputs)
                if branches or (key not in arguments and (branches := by_thresholds(drawing, outputs, self.varies))):
                    return [self._choice(drawing, branches, scope)]
                if len(scope) == 1:
                    values = (substitute(output, {Draw(key): _at_score(drawing)}) for output in outputs)
                    return [Summand("cells", tuple(values), (), drawing.site)]
        return []

    def _ties(self, readers: Counter[int], term: Expr, scope: Scope) -> set[int]:
        """The draws that most terms share; or those in the laws of others; or all but a product's largest operand."""
        most = max(readers.values())
        if most > 1 and (shared := {key for key, times in readers.items() if 2 * times > most}) != set(readers):
            return shared
        laws = [scope[key].law for key in readers]
        counts = set[int]().union(*(self.own(law.count) for law in laws if isinstance(law, Compound)))
        arguments = set[int]().union(*(needs(scope[key]) for key in readers)) - self.factors
        if arguments - counts or (arguments and isinstance(term, Draw)):
            return arguments - counts or arguments

        def size(keys: set[int]) -> tuple[bool, int, int]:
            return any(isinstance(scope[key].law, Compound) for key in keys), len(keys), max(keys)

        while len(operands := list(filter(self.varies, children(term)))) == 1:
            term = operands[0]
        largest = max((self._behind(self.own(operand), scope) for operand in operands), key=size, default=set[int]())
        return set(readers) - largest or set(readers)

    def _added_up(self, columns: list[tuple[Draw, list[Expr]]], scope: Scope) -> list[Summand]:
        """For terms that are components of one drawing."""
        drawing = scope[columns[0][0].key]
        if not isinstance(law := drawing.law, Compound):
            return _counted(drawing, Summand("fixed", tuple(columns[0][1]))) if len(scope) == 1 else []
        if not needs(replace(drawing, law=replace(law, count=ZERO))) <= self.factors:
            return []
        sizes = _outputs([(law.size[draw.component], column) for draw, column in columns])
        inner, sizes = in_numbers(law.drawings, sizes, set(), self.keys)
        parts = self.terms(sizes, inner)
        if not self.varies(law.count):
            return [Summand("copies", (law.count,), (part,), drawing.site) for part in parts]
        return _counted(scope[law.count.key], _total(parts)) if isinstance(law.count, Draw) and len(scope) == 2 else []

    def _choice(self, drawing: Drawing, branches: list[DrawCase], scope: Scope) -> Summand:
        branches = [branch for branch in branches if branch.chance != ZERO]
        moving = [branch for branch in branches if any(output != ZERO for output in branch.outputs)]

        def part(branch: DrawCase) -> Summand:
            others = {key: fill(other, branch.known) for key, other in scope.items() if key != drawing.key}
            return _total(self.terms(branch.outputs, others))

        if len(moving) == 1 and len(branches) == 2:
            return Summand(_COIN, (moving[0].chance,), (part(moving[0]),), drawing.site)
        return Summand("choice", tuple(branch.chance for branch in branches), tuple(map(part, branches)), drawing.site)


def _counted(drawing: Drawing, part: Summand) -> list[Summand]:
    if isinstance(law := drawing.law, Named) and law.family in SUMS:
        family = FAMILIES[law.family]
        if isinstance(family, TiltableFamily) and (family.whole or part.kind == "fixed"):
            return [Summand(family, tuple(entries(law.arguments)), (part,), drawing.site)]
    return []


def _linked(behind: Sequence[set[int]]) -> list[list[int]]:
    """The places of the sets, in groups that share no key."""
    leaders: dict[int, int] = {}

    def leader(key: int) -> int:
        while (above := leaders.setdefault(key, key)) != key:
            leaders[key], key = leaders[above], above
        return key

    for keys in behind:
        found = {leader(key) for key in keys}
        leaders |= dict.fromkeys(found, min(found))
    return groups(leader(min(keys)) for keys in behind)

"""A model's text as it is being written: its mistakes, its names, and what stands at a place.

Names and places come from the tokens, not from the syntax tree, so that they serve in a line that does not parse yet.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from lark import Token

from lundberg.compiler.chains.structure import validate
from lundberg.compiler.lowering.model import lower, readable_params
from lundberg.compiler.program import Program
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import Diagnostic, InvalidModel
from lundberg.dsl.grammar import grammar
from lundberg.dsl.parser import readable_statements
from lundberg.dsl.source import Mistake, Source, Span
from lundberg.dsl.tokens import CLOSERS, RESERVED, is_word, normal_name, span_of, starts_statement, tokenize
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event, ModelFault

_DECLARING = ("param", "let", "law", "state", "walk", "target", "query")


@dataclass(frozen=True)
class Declaration:
    name: str
    kind: str  # the statement's word, or "label", "index" or "draw"
    span: Span
    statement: Span

    @property
    def local(self) -> bool:
        return self.kind in ("index", "draw")


@dataclass(frozen=True)
class OpenCall:
    """The innermost call around a place."""

    name: str
    given: frozenset[str]  # the arguments that are named in it
    at_argument: bool  # whether an argument's name may stand at the place


class Draft:
    def __init__(self, source: Source) -> None:
        self.source = source
        try:
            tokens = tokenize(grammar(), source)
        except Mistake:  # past a limit, which `errors` reports
            tokens = []
        self._statements = list(_statements(tokens))
        self.declarations = [each for statement in self._statements for each in _declared_in(statement)]

    @property
    def errors(self) -> tuple[Diagnostic, ...]:
        return self._lowered if isinstance(self._lowered, tuple) else ()

    @property
    def cautions(self) -> list[Diagnostic]:
        found = {} if isinstance(self._lowered, tuple) else self._lowered.cautions
        return [self.source.diagnostic(span, text, "") for span, text in found.items()]

    def faults(self) -> list[Diagnostic]:
        """Rules that go wrong in the states near the start. Finding them takes too long for each keystroke."""
        if isinstance(program := self._lowered, tuple) or program.process.stationary_site:
            return []
        try:
            for event in dict.fromkeys(query for query in program.queries.values() if isinstance(query, Event)):
                validate(program.process, event)
        except ModelFault as fault:
            return [self.source.diagnostic_at(fault.site, fault.message, fault.hint)]
        return []

    @cached_property
    def params(self) -> Mapping[str, float | Floats]:
        """Those that can be worked out, whatever is wrong elsewhere."""
        return readable_params(self._syntax[0]) if isinstance(self._lowered, tuple) else self._lowered.params

    def word_at(self, offset: int) -> Token | None:
        return next(
            (t for t in self._around(offset) if is_word(t) and span_of(t).start <= offset <= span_of(t).end), None
        )

    def visible_at(self, offset: int) -> dict[str, Declaration]:
        """The names that are declared above, or for this statement alone."""
        return {
            each.name: each
            for each in self.declarations
            if (each.statement.start <= offset <= each.statement.end if each.local else each.span.end < offset)
        }

    def declaration_of(self, word: Token) -> Declaration | None:
        """A name may be used too early, and is then still found."""
        name, start = normal_name(word), span_of(word).start
        if self.names_an_argument(word):
            return None
        named = [each for each in self.declarations if each.name == name]
        own = [each for each in named if each.span.start == start]
        local = [each for each in named if each.local and each.statement.start <= start <= each.statement.end]
        return next(iter(own + local + [each for each in named if not each.local]), None)

    def names_an_argument(self, word: Token) -> bool:
        start = span_of(word).start
        following = next((token for token in self._around(start) if span_of(token).start > start), None)
        return following == "=" and self.call_at(start) is not None

    def call_at(self, offset: int) -> OpenCall | None:
        tokens = self._around(offset)
        before = [token for token in tokens if span_of(token).end < offset + (not is_word(token))]
        brackets: list[int] = []
        for place, token in enumerate(before):
            if token in CLOSERS:
                brackets.append(place)
            elif token in CLOSERS.values() and brackets:
                brackets.pop()
        calls = [place for place in brackets if before[place] == "(" and place and is_word(before[place - 1])]
        if not calls:
            return None
        given = frozenset(_argument_names(tokens[calls[-1] + 1 :]))
        return OpenCall(before[calls[-1] - 1], given, brackets[-1] == calls[-1] and before[-1] in ("(", ","))

    def in_prose(self, offset: int) -> bool:
        """In a comment or between quotation marks."""
        pieces = self.source.text[self.source.text.rfind("\n", 0, offset) + 1 : offset].split('"')
        return len(pieces) % 2 == 0 or any("#" in piece for piece in pieces[::2])

    def _around(self, offset: int) -> list[Token]:
        begun = [statement for statement in self._statements if span_of(statement[0]).start <= offset]
        return begun[-1] if begun else []

    @cached_property
    def _syntax(self) -> tuple[tree.Model, tuple[Diagnostic, ...]]:
        try:
            return readable_statements(self.source)
        except InvalidModel as error:
            return tree.Model(self.source, ()), error.diagnostics

    @cached_property
    def _lowered(self) -> Program | tuple[Diagnostic, ...]:
        model, errors = self._syntax
        try:
            return errors or lower(model)
        except InvalidModel as error:
            return error.diagnostics


def _statements(tokens: list[Token]) -> Iterator[list[Token]]:
    statement: list[Token] = []
    for position, token in enumerate(tokens):
        if token.type != "NEWLINE":
            statement.append(token)
        elif statement and starts_statement(tokens, position + 1):
            yield statement
            statement = []
    if statement:
        yield statement


def _declared_in(tokens: list[Token]) -> Iterator[Declaration]:
    whole, brackets = Span(span_of(tokens[0]).start, span_of(tokens[-1]).end), list[str]()
    for place, token in enumerate(tokens[1:], 1):
        if token in CLOSERS:
            brackets.append(token)
        elif token in CLOSERS.values() and brackets:
            brackets.pop()
        elif is_word(token) and token not in RESERVED:
            previous, kind = tokens[place - 1], ""
            if previous == "for":
                kind = "index"
            elif tokens[place + 1 : place + 2] == ["~"]:
                kind = "draw"
            elif brackets == ["{"]:
                kind = "label"
            elif tokens[0] in _DECLARING and not brackets and (place == 1 or previous == ","):
                kind = str(tokens[0])
            if kind:
                yield Declaration(normal_name(token), kind, span_of(token), whole)


def _argument_names(tokens: list[Token]) -> Iterator[str]:
    """Of the call whose opening bracket stands just before these tokens."""
    depth = 0
    for token, following in pairwise(tokens):
        depth += (token in CLOSERS) - (token in CLOSERS.values())
        if depth < 0:
            return
        if depth == 0 and following == "=":
            yield str(token)

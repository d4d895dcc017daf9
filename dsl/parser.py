"""Text to tree. Lark's LALR parser is fed one token at a time, and starts afresh at each statement."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

from lark import Token, UnexpectedToken

from lundberg.dsl import limits, tree
from lundberg.dsl.diagnostics import Diagnostic, InvalidModel
from lundberg.dsl.grammar import grammar
from lundberg.dsl.questions import QUESTIONS, misspelt_question, refuse_inner_question
from lundberg.dsl.source import Mistake, Source
from lundberg.dsl.syntax_errors import Stuck, explain, too_deep
from lundberg.dsl.tokens import CLOSERS, RESERVED, is_word, span_of, starts_statement, tokenize

_END = Token("$END", "")
_DEEPEST_STACK = 8 * limits.NESTING  # more than any formula within the limit needs
_GOING_ON = (";", ":", ",")  # a line that ends in one of these goes on


def parse(source: Source) -> tree.Model:
    """Raises `InvalidModel` with one diagnostic for each statement that cannot be read."""
    model, errors = readable_statements(source)
    if errors:
        raise InvalidModel(errors)
    return model


def readable_statements(source: Source) -> tuple[tree.Model, tuple[Diagnostic, ...]]:
    """And a diagnostic for each of the others."""
    reader = _Reader(source)
    statements: list[tree.Statement] = []
    errors: list[Diagnostic] = []
    while not reader.finished() and len(errors) < limits.ERRORS:
        try:
            statements += reader.read("statement")
        except Mistake as mistake:
            errors.append(source.diagnostic(mistake.span, mistake.message, mistake.hint))
            reader.recover()
    return tree.Model(source, tuple(statements)), tuple(errors)


def parse_expression(source: Source) -> tree.Expression:
    """A text that is one expression, such as the value of a `--set`."""
    try:
        expression: tree.Expression = _Reader(source).read("expr")
    except Mistake as mistake:
        raise InvalidModel([source.diagnostic(mistake.span, mistake.message, mistake.hint)]) from None
    return expression


def _one_line(tokens: list[Token]) -> str:
    spaced = (" " * (span_of(left).end < span_of(right).start) + right for left, right in pairwise(tokens))
    return "".join([tokens[0], *spaced])


class _Reader:
    def __init__(self, source: Source) -> None:
        try:
            self.tokens = tokenize(grammar(), source)
        except Mistake as mistake:
            raise InvalidModel([source.diagnostic(mistake.span, mistake.message, mistake.hint)]) from None
        self.position = 0
        self.first = 0  # where the current statement began
        self.brackets: list[Token] = []

    def finished(self) -> bool:
        return self.position >= len(self.tokens)

    def read(self, start: str) -> Any:
        """The next statement, or the whole text as an expression."""
        parser = grammar().parse_interactive(start=start)
        self.first, self.brackets = self.position, []
        fed: list[Token] = []
        while True:
            token = self._next_token(whole_text=start == "expr")
            expected = parser.choices()  # type: ignore[no-untyped-call]
            if token.type != "NAME" and is_word(token) and self._is_name(token, expected):
                token = token.update("NAME")
            try:
                result = parser.feed_token(token)
            except UnexpectedToken:
                raise misspelt_question(fed, token) or explain(self._stuck(start, fed, token)) from None
            if token is _END:
                self.position += 1
                return [replace(result[0], wording=_one_line(fed[3:]))] if fed[0].type == "QUERY" else result
            self._follow(token, fed)
            refuse_inner_question(fed, token)
            if len(parser.parser_state.state_stack) > _DEEPEST_STACK:
                raise too_deep(span_of(token))
            fed.append(token)
            self.position += 1

    def recover(self) -> None:
        """Moves past the statement that failed. Its brackets may not match, so any sign of a new one will do."""
        depth = 0
        for position in range(self.first, len(self.tokens)):
            token = self.tokens[position]
            depth += (token in CLOSERS) - (token in CLOSERS.values())
            complete = depth <= 0 and self._peek(position - 1) not in _GOING_ON
            if token.type == "NEWLINE" and (complete or self._begins_statement(position + 1)):
                break
        self.position = position + 1

    def _begins_statement(self, position: int) -> bool:
        return self._peek(position - 1).type == "NEWLINE" and starts_statement(self.tokens, position)

    def _peek(self, position: int) -> Token:
        return self.tokens[position] if 0 <= position < len(self.tokens) else _END

    def _next_token(self, whole_text: bool) -> Token:
        """Passes over a newline inside a statement, and over a `;` that ends one."""
        token = self._peek(self.position)
        if token == ";" and not self.brackets and not whole_text:
            following = self.position + 1
            if following >= len(self.tokens) or self._begins_statement(following + 1):
                self.position = following
                return _END
        if token.type != "NEWLINE":
            return token
        goes_on = self._peek(self.position - 1) in _GOING_ON and not self._begins_statement(self.position + 1)
        if not (self.brackets or goes_on or whole_text):
            return _END
        self.position += 1
        return self._peek(self.position)

    def _is_name(self, word: Token, expected: dict[str, Any]) -> bool:
        """Whether a word that the grammar knows is here one of the user's names."""
        following = self._peek(self.position + 1)
        if word in RESERVED:
            return following == "=" and self.brackets[-1:] == ["("] and "NAME" in expected
        if word.type not in expected or "NAME" not in expected:
            return word.type not in expected
        if word in QUESTIONS:
            return following != "("
        # Three more keywords stand where a name could, and what follows tells them apart.
        if word == "density":
            return following.type not in ("NAME", "NUMBER") and not self._line_has("for")
        after_keyword = (";",) if word == "skip" else ("=", ",", ";")  # the other one is `real`
        return following.type not in ("NEWLINE", "$END") and following not in after_keyword

    def _line_has(self, word: str) -> bool:
        """Whether the word comes in the rest of the statement, outside brackets."""
        depth = 0
        for position in range(self.position, len(self.tokens)):
            token = self.tokens[position]
            depth += (token in CLOSERS) - (token in CLOSERS.values())
            if depth <= 0 and (token in (word, ",") or token.type == "NEWLINE"):
                return str(token) == word
        return False

    def _follow(self, token: Token, fed: list[Token]) -> None:
        """Keeps track of brackets, and catches what parses but cannot be meant."""
        if token in CLOSERS:
            self.brackets.append(token)
            if len(self.brackets) > limits.NESTING:
                message = f"brackets are nested deeper than the limit of {limits.NESTING}"
                raise Mistake(span_of(token), message, "take out the brackets that are not needed")
        elif token in CLOSERS.values():
            self.brackets.pop()
        elif token.type == "NUMBER" and token[0] == "0" and token[1:2].isdigit() and fed[-1:] == [","]:
            message = "a comma separates entries, so it cannot stand inside a number"
            raise Mistake(span_of(token), message, "write numbers as `1000`, `1_000` or `0.05`")

    def _stuck(self, start: str, fed: list[Token], token: Token) -> Stuck:
        # The failed parser has reduced too far to tell what it could have taken, so a new one reads up to the error.
        parser = grammar().parse_interactive(start=start)
        for earlier in fed:
            parser.feed_token(earlier)
        bracket = self.brackets[-1] if self.brackets else None
        ran_on = bracket is not None and any(
            span_of(self.tokens[position]).start > span_of(bracket).start and self._begins_statement(position)
            for position in range(self.first + 1, min(self.position + 1, len(self.tokens)))
        )
        return Stuck(
            before=fed,
            token=None if token is _END else token,
            following=self._peek(self.position + 1),
            expected=frozenset(parser.accepts()),  # type: ignore[no-untyped-call]
            bracket=bracket,
            ran_on=ran_on,
        )

"""Slips between a question and a formula, which may both follow `query NAME =`."""

from lark import Token

from lundberg.dsl.diagnostics import nearest, quote
from lundberg.dsl.source import Mistake
from lundberg.dsl.tokens import span_of

QUESTIONS = ("P", "E", "decay", "exponent", "solve", "elasticity")
_FIRST = 3  # the place of the token after `query NAME =`
_ONLY_IN_QUESTIONS = ("ever", "given", "at", "within", "during", "before")
_FORMS = "write `P(...)` for a probability or `E(...)` for a mean, as in `P(ever U < 0)`"
_APART = "give each question a query of its own, as in `query ruin = P(ever U < 0)`, and then `query safe = 1 - ruin`"


def refuse_inner_question(before: list[Token], token: Token) -> None:
    if token == "(" and before[:1] == ["query"] and before[-1].type == "NAME" and before[-1] in QUESTIONS:
        raise Mistake(span_of(before[-1]), f"`{before[-1]}(...)` cannot stand inside a formula or a question", _APART)


def misspelt_question(before: list[Token], token: Token) -> Mistake | None:
    """The better account of why the parser stopped at `token`, if there is one."""
    if before[:1] != ["query"] or len(before) < _FIRST:
        return None
    first, *rest = [*before[_FIRST:], token]
    if first in QUESTIONS and first.type != "NAME":
        closed = not sum((part == "(") - (part == ")") for part in before)
        if closed and token.type in ("SIGN", "FACTOR", "_POWER"):
            return Mistake(span_of(token), f"`{first}(...)` cannot be part of a formula", _APART)
    elif first in QUESTIONS and len(rest) == 1:
        return Mistake(span_of(token), f"expected `(`, but found {quote(token)}", _FORMS)
    elif token in _ONLY_IN_QUESTIONS and first.type == "NAME" and rest[:1] == ["("]:
        near = nearest(first, QUESTIONS)
        hint = f"did you mean `{near}`?" if near else _FORMS
        return Mistake(span_of(first), f"there is no question {quote(first)}", hint)
    elif token in _ONLY_IN_QUESTIONS:
        return Mistake(span_of(token), f"`{token}` belongs inside a question", _FORMS)
    return None

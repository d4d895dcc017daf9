"""Words and signs: which are reserved, what pasted signs stand for, and where statements begin."""

import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import Any

from lark import Lark, Token
from lark.lark import PostLex

from lundberg.dsl import limits
from lundberg.dsl.source import Mistake, Source, Span

RESERVED = frozenset({
    "and", "or", "not", "in", "when", "rate", "prob", "ever",
    "before", "within", "during", "at", "given", "for", "t", "inf",
})  # fmt: skip
STATEMENT_WORDS = (
    "time", "param", "let", "law", "state", "start", "walk", "transitions",
    "for", "when", "rate", "prob", "step", "drift", "noise", "target", "query",
)  # fmt: skip
CLOSERS = {"(": ")", "[": "]", "{": "}"}

# Each pasted sign stands for one character, so that offsets into the text stay true.
_PASTED = {
    "-": "−–—‐‑‒﹣－",
    "+": "＋",
    "*": "×·⋅∙∗＊",
    "/": "÷∕⁄／",
    "^": "ˆ＾",
    "~": "∼˜～",
    "≤": "⩽≦",
    "≥": "⩾≧",
    '"': "“”„‟«»″",
    "'": "‘’‚‛",
    "(": "（",
    ")": "）",
    ",": "，",
    ":": "：",
    ";": "；",
    "=": "＝",
    " ": "\u00ad\u200b\u200e\u200f\u2060\ufeff",
}
_PLAIN = {ord(sign): plain for plain, signs in _PASTED.items() for sign in signs}
_SYMBOLS = {"∞": "inf", "∈": "in", "∧": "and", "∨": "or", "¬": "not"}


class KeepLayout(PostLex):
    """Keeps the terminals that no rule uses: the parser ends statements at newlines, and reports stray signs."""

    always_accept = ("NEWLINE", "STRAY")

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        return stream


def normal_name(text: str) -> str:
    """One spelling for names that look alike: composed accents, and Greek mu for the micro sign."""
    return unicodedata.normalize("NFC", text).replace("\u00b5", "\u03bc")


def tokenize(grammar: Lark, source: Source) -> list[Token]:
    if len(source.text) > limits.MODEL_BYTES:
        raise Mistake(Span(0, 1), f"the text is longer than the limit of {limits.MODEL_BYTES:,} characters", _USE_CSV)
    tokens: list[Token] = []
    # The parser's own lexer, as `grammar.lex` would build a new one for each text.
    lexer: Any = grammar.parse_interactive(source.text.translate(_PLAIN), "expr").lexer_thread
    for token in lexer.lex(None):
        if token.type == "STRING":  # a file's name is taken as written
            token = token.update(value=source.excerpt(span_of(token)))
        elif token in _SYMBOLS:
            token = token.update(_SYMBOLS[token].upper(), _SYMBOLS[token])
        if tokens or token.type != "NEWLINE":
            tokens.append(token)
        if len(tokens) > limits.TOKENS:
            message = f"the text has more than the limit of {limits.TOKENS:,} names, numbers and signs"
            raise Mistake(span_of(token), message, _USE_CSV)
    return tokens


_USE_CSV = 'keep large tables in a file, as in `param Q = csv("q.csv")`'


def span_of(token: Token) -> Span:
    start = token.start_pos or 0
    return Span(start, token.end_pos or start + len(token))


def is_word(token: Token) -> bool:
    return token.type == "NAME" or (token.isascii() and token.isalpha())


def starts_statement(tokens: Sequence[Token], position: int) -> bool:
    """Whether a line that begins here is a statement of its own, and cannot be the rest of the one before."""
    if position + 1 >= len(tokens):
        return position >= len(tokens)
    first, second = tokens[position], tokens[position + 1]
    if first not in STATEMENT_WORDS:
        return False
    if first == "for":  # which may also go on from a list on the line before
        line = takewhile(lambda token: token.type != "NEWLINE", islice(tokens, position, None))
        return any(token in ("rate", "prob", "step", "drift", "noise") for token in line)
    if first in RESERVED:
        return second != "="
    return second == ":" or (is_word(second) and second not in RESERVED and second not in ("if", "else"))

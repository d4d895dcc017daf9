"""Says in the user's words why the parser could not go on."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass

from lark import Token

from lundberg.dsl import limits
from lundberg.dsl.diagnostics import listing, nearest, quote
from lundberg.dsl.other_names import our_spelling
from lundberg.dsl.source import Mistake, Span
from lundberg.dsl.tokens import CLOSERS, RESERVED, STATEMENT_WORDS, is_word, span_of

_FORMS = {
    "time": "`time discrete` or `time continuous`",
    "param": "`param u = 100, r = [1, -3]`",
    "let": "`let net = 3 * on - 30.5`",
    "law": "`law Claim = Gamma(shape=2, rate=2)` or `law Claim = density 2 * x for x in 0..1`",
    "state": "`state q in 0..10 = 0`, `state weather in {calm, storm} = calm` or `state y in real = 0`",
    "start": "`start stationary`",
    "walk": "`walk U = 10, S = [0, 0]`",
    "transitions": "`transitions x = [[0.9, 0.1], [0.5, 0.5]]`",
    "for": "`for i in 0..n - 1 when x[i] == 0 rate 2: x[i] = 1`",
    "when": "`when q > 0 rate 2: q -= 1`",
    "rate": "`rate 2: q += 1; U -= Exponential(mean=1)`",
    "prob": "`prob 0.3: q += 1; S -= 1`",
    "step": "`step: z ~ Normal(sd=1); S += z`",
    "drift": "`drift U = 1.25`",
    "noise": "`noise U = Normal(sd=1)`",
    "target": "`target both = A > u and B > u`",
    "query": "`query ruin = P(ever U < 0 within 100)`",
    "E": "`E(t given ever U < 0)` or `E(S at 10)`",
    "decay": "`decay(ruin, u)`, for a query `ruin` and a param `u`",
    "exponent": "`exponent(q == 10)`",
    "solve": "`solve(ruin == 1e-6, u)`, for a query `ruin` and a param `u`",
    "elasticity": "`elasticity(ruin, u)`, for a query `ruin` and a param `u`",
    "during": "`P(ever U < 0 during 10..100)`",
}

# What the grammar's terminals are called in a message. Operators are left out: one can follow any value.
_SIGNS = {
    "COLON": ":", "EQUAL": "=", "INCREASE": "+=", "DECREASE": "-=", "_TILDE": "~", "_DOTS": "..", "COMMA": ",",
    "SEMICOLON": ";", "RPAR": ")", "RSQB": "]", "RBRACE": "}", "LBRACE": "{",
}  # fmt: skip
_WORDS = (
    "discrete", "continuous", "stationary", "real", "in", "for", "else", "given",
    "within", "during", "before", "at", "rate", "prob", "step", "drift", "noise", "skip",
)  # fmt: skip

_STRAY_HINTS = {
    "&": "write `and`",
    "|": "write `or` for either condition, `abs(x)` for a size, and `given` inside `E(...)`",
    "!": "write `not` to negate and `!=` for unequal",
    "%": "write 5% as `0.05`, and a remainder as `mod(a, b)`; a comment starts with `#`",
    ".": "a range has two dots, as in `0..10`, and an entry of a vector is `S[0]`",
    "…": "a range has two dots, as in `0..10`",
    "\\": "a statement goes on to the next line inside brackets and after a `;`",
    "√": "write `sqrt(x)`",
    "?": "write `a if condition else b`",
}


_FOREIGN_STARTS = {
    "if": "a rule's condition starts with `when`, as in `when q > 0 rate 2: q -= 1`",
    "else": "write `prob rest:` for the probability that is left, or `when not ...` for the other case",
    "P": "give the question a name, as in `query ruin = P(ever U < 0)`",
}
_COMMENT = "a comment starts with `#`"
_SEVERAL = "for several targets write `P(ever A, ever B)`, and for either one `P(ever A or B)`"
_COMPLEMENT = "ask for `P(ever A)`, and subtract it from 1"
# In a query, by the word at which the parser stops, or the one that it has just taken for a name.
_QUERY_HINTS = {
    **dict.fromkeys(("eventually", "sometime", "exists"), "write `ever`, as in `P(ever U < 0)`"),
    **dict.fromkeys(("never", "always"), _COMPLEMENT),
    **dict.fromkeys(
        ("by", "until"), "write `within T` for a limit on time, or `before B` for a condition that ends it"
    ),
    "after": "write `during T..inf`",
    "ever": _SEVERAL,
    "given": "`given` belongs in `E(...)`; the probability of B at the hit of A is `E(B given ever A)`",
}


@dataclass(frozen=True)
class Stuck:
    """Where the parser stopped."""

    before: list[Token]  # the statement so far
    token: Token | None  # None at the end of the statement
    following: Token
    expected: frozenset[str]
    bracket: Token | None  # the innermost one that is open
    ran_on: bool  # whether a new statement seems to have begun inside that bracket


def explain(stuck: Stuck) -> Mistake:
    token = stuck.token
    if stuck.bracket and (token is None or stuck.ran_on):
        return Mistake(
            span_of(stuck.bracket), f"this `{stuck.bracket}` is never closed", f"add `{CLOSERS[stuck.bracket]}`"
        )
    if token is None:
        end = span_of(stuck.before[-1]).end if stuck.before else 0
        return Mistake(Span(end, end + 1), f"expected {_expected(stuck)}, but the line ends", _form(stuck))
    if "PARAM" in stuck.expected and (token == "%" or f"{token}{stuck.following}" in ("//", "/*", "--")):
        return Mistake(span_of(token), f"a statement cannot start with `{token}`", _COMMENT)
    if token.type == "STRAY":
        return _stray(token, stuck)
    if "PARAM" in stuck.expected:
        return _not_a_statement(token, stuck.following)
    if token in RESERVED and _stands_as_name(stuck):
        message = f"`{token}` is a reserved word, so it cannot be a name"
        return Mistake(span_of(token), message, f"choose another name, such as `{token}_`")
    if token in CLOSERS.values() and (not stuck.bracket or CLOSERS[stuck.bracket] != token):
        hint = f"close the `{stuck.bracket}` first" if stuck.bracket else "remove it, or add the opening bracket"
        return Mistake(span_of(token), f"this `{token}` has no opening bracket to match", hint)
    message = f"expected {_expected(stuck)}, but found {quote(token)}"
    habit = _habit_in_loop(stuck, token) or _habit_in_query(stuck, token) or _habit(stuck, token)
    return Mistake(span_of(token), message, habit or _form(stuck))


def too_deep(span: Span) -> Mistake:
    message = f"this formula is nested deeper than the limit of {limits.NESTING}"
    return Mistake(span, message, "simplify it; a vector with an index can replace a long chain of `if`")


def _stands_as_name(stuck: Stuck) -> bool:
    if "NAME" not in stuck.expected:
        return False
    return "NUMBER" not in stuck.expected or stuck.following.type in ("FACTOR", "_POWER", "RPAR", "COLON", "COMMA")


def _stray(token: Token, stuck: Stuck) -> Mistake:
    if token in "\"'":
        return Mistake(span_of(token), "this quotation mark is never closed", "close it on the same line")
    shown = f"`{token}`" if token.isprintable() else f"the character U+{ord(token):04X}"
    hint = _STRAY_HINTS.get(token, f"remove it; {_COMMENT}")
    if token == "." and stuck.before and stuck.before[-1] in ("np", "numpy", "scipy", "stats", "math", "random"):
        hint = "a model is not Python: write functions and laws by their own names, as in `exp(x)` or `Normal(sd=1)`"
    if token == "." and stuck.before:
        hint = our_spelling(f"{stuck.before[-1]}.{stuck.following}") or hint
    if unicodedata.name(token, "").startswith("SUPERSCRIPT"):
        hint = "write a power with `^`, as in `x^2` or `10^-6`"
    return Mistake(span_of(token), f"{shown} has no meaning here", hint)


def _not_a_statement(token: Token, following: Token) -> Mistake:
    hint = f"a statement starts with {listing(STATEMENT_WORDS, 'or', most=len(STATEMENT_WORDS))}"
    if following in ("+=", "-=", "~", "["):
        hint = "an update belongs to a rule: end the line before with `;`, or start this one with `step:` or `rate 1:`"
    elif following == "=":
        hint = "start the line with `param` for a constant, `let` for a formula, or `query` for a question"
    elif token in _FOREIGN_STARTS:
        hint = _FOREIGN_STARTS[token]
    elif token.type in ("SIGN", "FACTOR", "AND", "OR"):
        hint = "to go on from the line before, put the whole formula in brackets"
    elif suggestion := nearest(token, STATEMENT_WORDS):
        hint = f"did you mean `{suggestion}`?"
    return Mistake(span_of(token), f"a statement cannot start with {quote(token)}", hint)


def _expected(stuck: Stuck) -> str:
    expected = stuck.expected
    if "NUMBER" in expected:
        return "a range, labels or `real`" if "REAL" in expected else "a value"
    if "NAME" in expected:
        return "an update or `skip`" if "SKIP" in expected else "a name"
    options = _keywords(expected) + [sign for name, sign in _SIGNS.items() if name in expected]
    if "SIGN" in expected and "RPAR" in expected:  # `=` would make the value before it an argument's name
        options = [option for option in options if option != "="]
    if "$END" in expected:
        return f"{listing(options, 'or')} or the end of the line" if options else "the end of the line"
    return listing(options, "or") or ("`(`" if "LPAR" in expected else "`==`")


def _keywords(expected: frozenset[str]) -> list[str]:
    in_list = "RSQB" in expected  # where a missing comma is far likelier than a missing `for`
    return [word for word in _WORDS if word.upper() in expected and not (in_list and word == "for")]


def _habit_in_loop(stuck: Stuck, token: Token) -> str | None:
    looping = "for" in stuck.before
    if looping and "_DOTS" in stuck.expected and "range" in stuck.before:
        return "a range includes both its ends: write `0..n - 1` for `range(n)`"
    if looping and stuck.bracket == "[" and token == "for":
        return "a matrix is a list of rows, as in `[[i * j for j in 0..2] for i in 0..2]`"
    if looping and stuck.bracket == "[" and "ELSE" in stuck.expected:
        return "a list keeps all its entries; write `[a if condition else 0 for i in 0..n - 1]`"
    if stuck.bracket == "(" and token == "for":
        return "put the list in square brackets, as in `sum([x[i] for i in 0..n - 1])`"
    if token == "for" and not stuck.bracket and stuck.before[0] in ("when", "rate", "prob", "step", "drift", "noise"):
        return f"`for` comes first, as in {_FORMS['for']}"
    if stuck.before[:1] == ["for"] and "WHEN" in stuck.expected and token in (":", ","):
        return f"the rule, or the next `for`, follows with no `{token}`, as in {_FORMS['for']}"
    if stuck.before[:1] == ["state"] and token in (",", "[") and (stuck.bracket == "[" or stuck.before[-1] == "]"):
        return "an array of states has one axis: declare `x[n * m]`, and write `x[i * m + j]`"
    return None


def _habit_in_query(stuck: Stuck, token: Token) -> str | None:
    if stuck.before[:1] != ["query"]:
        return None
    previous = stuck.before[-1]
    if token == "(" and len(stuck.before) == 2:
        return _FOREIGN_STARTS["P"]
    if token == "=" and previous == "t" and stuck.before[-2] == "at":
        return "write the time alone, as in `P(S > 5 at 10)`"
    return _QUERY_HINTS.get(token) or (_QUERY_HINTS.get(previous) if previous.type == "NAME" else None)


def _habit(stuck: Stuck, token: Token) -> str | None:
    """The hint for a slip that is common, or that is right in another language."""
    previous = stuck.before[-1] if stuck.before else Token("$END", "")
    after_value = "SIGN" in stuck.expected and "NUMBER" not in stuck.expected
    if is_word(token) and (suggestion := nearest(token, _keywords(stuck.expected))):
        return f"did you mean `{suggestion}`?"
    if "_DOTS" in stuck.expected and previous == "]":
        return "write a range, as in `0..10`, or labels in braces, as in `{calm, storm}`"
    if token == "=" and "SAME" in stuck.expected and previous.type == "NAME" and stuck.before[-2:-1] == ["["]:
        return "a law's arguments stand in round brackets, and `==` compares two values"
    if token == ":" and stuck.bracket == "(" and previous.type == "NAME":
        return "an argument is named with `=`, as in `Normal(sd=1)`"
    if token == "=" and "SAME" in stuck.expected:
        return "`==` compares two values" if stuck.following not in ("<", ">") else "write `<=` or `>=`"
    if "NUMBER COMMA NUMBER" in " ".join(near.type for near in [*stuck.before[-2:], token, stuck.following]):
        return "a number has a decimal point and no commas, as in `1.25` or `1_000_000`"
    if token == "," and "SEMICOLON" in stuck.expected:
        return "separate updates with `;`"
    if token == "/" and previous == "/":
        return "a comment starts with `#`, and whole division is `floor(a / b)`"
    if "ELSE" in stuck.expected:
        return "write `a if condition else b`"
    if token == "]" and previous == "[":
        return "a list or an index needs at least one entry"
    if token.type == "NUMBER" and previous in ("{", ",") and stuck.bracket == "{":
        return "labels are names; for whole numbers write a range, as in `state x in 1..3`"
    if after_value and span_of(previous).end == span_of(token).start and (token.type in ("NAME", "T") or token == "("):
        return "a product needs `*`, as in `2 * x`"
    if after_value and token.type == "NUMBER" and "RSQB" in stuck.expected:
        return "separate the entries with commas"
    if token.type == previous.type == "NUMBER":
        return "a number has no spaces; write `10000` or `10_000`"
    if token.type == "STRING" and stuck.bracket == "{":
        return "a label has no quotes, as in `{calm, storm}`"
    return None


def _form(stuck: Stuck) -> str:
    """An example of the statement that was being read."""
    words = [token for token in stuck.before if token in _FORMS and token.type != "NAME"]
    if stuck.bracket == "[" and words[-1:] == ["for"]:
        return "it is written as in `[2 * i for i in 0..n - 1]`"
    words = [word for word in words if word != "for" or stuck.before[0] == "for"]
    if not words:
        return "write a number, a list or a formula, such as `100`, `[1, -3]` or `2 * u`"
    return f"it is written as in {_FORMS[words[-1]]}"

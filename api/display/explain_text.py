"""Derivations as plain text and as HTML."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from html import escape

from lundberg.api.writing.markup import table
from lundberg.compiler.derivation.record import Block, Derivation, Grid, Section, Sentence

_WIDTH = 100
_UNBROKEN = re.compile(r"\[[^][]{,50}\]|\([^()]{,25}\)| [=<>≤≥−] ")  # short vectors and relations stay on one line


def without_repeats(derivations: Sequence[Derivation]) -> Iterator[Derivation]:
    """The sections that an earlier query has shown are only pointed to, in a last line of the first section."""
    owners: dict[Section, str] = {}
    for derivation in derivations:
        method, *others = derivation.sections
        titles: dict[str, list[str]] = {}
        for section in others:
            titles.setdefault(owners.setdefault(section, derivation.query), []).append(section.title.lower())
        pointers = [
            Sentence(f"As for {owner}: {', '.join(shown)}.")
            for owner, shown in titles.items()
            if owner != derivation.query
        ]
        own = (section for section in others if owners[section] == derivation.query)
        yield replace(derivation, sections=(Section(method.title, (*method.blocks, *pointers)), *own))


def text_of(derivations: Sequence[Derivation]) -> str:
    parts = []
    for derivation in without_repeats(derivations):
        heading = f"{derivation.query} = {derivation.question}"
        parts.append(f"{heading}\n{'=' * min(len(heading), _WIDTH)}")
        parts += ["\n".join([section.title, *map(_text, section.blocks)]) for section in derivation.sections]
    return "\n\n".join(parts)


def html_of(derivation: Derivation) -> str:
    parts = [f"<h3>{escape(derivation.query)} = {escape(derivation.question)}</h3>"]
    for section in derivation.sections:
        parts += [f"<h4>{escape(section.title)}</h4>", *map(_html, section.blocks)]
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _text(block: Block) -> str:
    if isinstance(block, Sentence):
        joined = _UNBROKEN.sub(lambda found: found[0].replace(" ", "\0"), block.text)
        lines = textwrap.wrap(joined, _WIDTH - 2, break_on_hyphens=False, break_long_words=False)
        return "\n".join(f"  {line}" for line in lines).replace("\0", " ")
    if isinstance(block, Grid):
        widths = [max(map(len, column)) for column in zip(block.header, *block.rows, strict=True)]
        return "\n".join(
            f"      {'   '.join(map(str.ljust, row, widths))}".rstrip() for row in (block.header, *block.rows)
        )
    return textwrap.indent(block.text.rstrip(), " " * 6)


def _html(block: Block) -> str:
    if isinstance(block, Grid):
        return table(block.header, block.rows)
    return f"<p>{escape(block.text)}</p>" if isinstance(block, Sentence) else f"<pre>{escape(block.text)}</pre>"

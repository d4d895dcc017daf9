"""The protocol: each request is put to the draft of its document."""

import asyncio
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from lsprotocol import types
from pygls.lsp.server import LanguageServer

from lundberg.api.editor.draft import Declaration, Draft
from lundberg.api.editor.glossary import Entry, glossary
from lundberg.api.errors import InternalError
from lundberg.api.result import param_text
from lundberg.dsl.diagnostics import Diagnostic
from lundberg.dsl.source import Source, Span
from lundberg.dsl.tokens import span_of

_PAUSE = 0.02  # seconds in which a further keystroke spares the work on this one
_LONGEST_QUOTE = 400  # characters of a declaration in a hover
_Kind = types.CompletionItemKind
_KINDS = {
    "law": _Kind.Class,
    "function": _Kind.Function,
    "keyword": _Kind.Keyword,
    "param": _Kind.Constant,
    "label": _Kind.EnumMember,
}

server = LanguageServer("lundberg", "1", text_document_sync_kind=types.TextDocumentSyncKind.Full)


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def _opened(params: types.DidOpenTextDocumentParams) -> None:
    _publish(params.text_document.uri, thorough=True)


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
def _saved(params: types.DidSaveTextDocumentParams) -> None:
    _draft_of.cache_clear()  # a data file may have changed
    _publish(params.text_document.uri, thorough=True)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
async def _changed(params: types.DidChangeTextDocumentParams) -> None:
    await asyncio.sleep(_PAUSE)
    if server.workspace.get_text_document(params.text_document.uri).version == params.text_document.version:
        _publish(params.text_document.uri, thorough=False)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: types.DidCloseTextDocumentParams) -> None:
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["(", ","]))
def _completion(params: types.CompletionParams) -> list[types.CompletionItem]:
    draft = _draft(params.text_document.uri)
    offset = _offset(draft, params.position)
    if draft.in_prose(offset):
        return []
    call = draft.call_at(offset)
    if call and call.at_argument and (entry := glossary().get(call.name)) and entry.arguments:
        unused = (name for names in entry.arguments if call.given.isdisjoint(names) for name in names)
        return [types.CompletionItem(f"{name}=", kind=_Kind.Field, detail=entry.forms[0]) for name in unused]
    if params.context and params.context.trigger_character:
        return []
    declared = draft.visible_at(offset)
    return [
        *(
            types.CompletionItem(d.name, kind=_KINDS.get(d.kind, _Kind.Variable), detail=d.kind)
            for d in declared.values()
        ),
        *(_offer(name, entry) for name, entry in glossary().items() if name not in declared),
    ]


@server.feature(types.TEXT_DOCUMENT_HOVER)
def _hover(params: types.HoverParams) -> types.Hover | None:
    draft = _draft(params.text_document.uri)
    if (word := draft.word_at(_offset(draft, params.position))) is None:
        return None
    call = draft.call_at(span_of(word).start) if draft.names_an_argument(word) else None
    if declaration := draft.declaration_of(word):
        text = _about(draft, declaration)
    elif entry := glossary().get(call.name if call else word):
        text = _block("\n".join(entry.forms)) + entry.meaning
    else:
        return None
    return types.Hover(types.MarkupContent(types.MarkupKind.Markdown, text), _range(draft, span_of(word)))


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
def _definition(params: types.DefinitionParams) -> types.Location | None:
    draft = _draft(params.text_document.uri)
    word = draft.word_at(_offset(draft, params.position))
    declaration = draft.declaration_of(word) if word else None
    return types.Location(params.text_document.uri, _range(draft, declaration.span)) if declaration else None


def _draft(uri: str) -> Draft:
    document = server.workspace.get_text_document(uri)
    return _draft_of(document.source, document.path)


@lru_cache(8)
def _draft_of(text: str, path: str) -> Draft:
    return Draft(Source(text, path))


def _publish(uri: str, thorough: bool) -> None:
    document, draft = server.workspace.get_text_document(uri), _draft(uri)
    try:
        found = list(_diagnostics(draft, thorough))
    except Exception as error:  # the editor must go on, and the user should know why there is no verdict
        found = [types.Diagnostic(_range(draft, Span(0, 0)), str(InternalError.of(error)), source="lundberg")]
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, found, document.version))


def _diagnostics(draft: Draft, thorough: bool) -> Iterator[types.Diagnostic]:
    def shown(found: Diagnostic, severity: types.DiagnosticSeverity) -> types.Diagnostic:
        start = draft.source.offset((found.line, found.column))
        message = f"{found.message}\nhint: {found.hint}" if found.hint else found.message
        return types.Diagnostic(_range(draft, Span(start, start + found.width)), message, severity, source="lundberg")

    for error in (*draft.errors, *(draft.faults() if thorough else ())):
        yield shown(error, types.DiagnosticSeverity.Error)
    for caution in draft.cautions:
        yield shown(caution, types.DiagnosticSeverity.Warning)


def _offer(name: str, entry: Entry) -> types.CompletionItem:
    item = types.CompletionItem(name, kind=_KINDS[entry.kind], detail=entry.forms[0], documentation=entry.meaning)
    if entry.kind == "law" and _takes_snippets():
        item.insert_text = f"{name}({', '.join(f'{each}=${place}' for place, each in enumerate(entry.needed, 1))})"
        item.insert_text_format = types.InsertTextFormat.Snippet
    elif entry.kind == "law":
        item.insert_text = f"{name}({', '.join(f'{each}=' for each in entry.needed)})"
    return item


def _takes_snippets() -> bool:
    document = server.client_capabilities.text_document
    item = document.completion.completion_item if document and document.completion else None
    return bool(item and item.snippet_support)


def _about(draft: Draft, declaration: Declaration) -> str:
    written = draft.source.excerpt(declaration.statement)
    quoted = _block(written if len(written) <= _LONGEST_QUOTE else f"{written[:_LONGEST_QUOTE]} ...")
    if declaration.kind != "param" or (value := draft.params.get(declaration.name)) is None:
        return quoted
    extent = f", from {np.min(value):.6g} to {np.max(value):.6g}" if param_text(value).startswith("an array") else ""
    return _block(f"{declaration.name} = {param_text(value)}{extent}") + quoted


def _block(code: str) -> str:
    """Indented rather than fenced, so that no text of the user's can end it."""
    return "".join(f"    {line}\n" for line in code.splitlines()) + "\n"


def _offset(draft: Draft, position: types.Position) -> int:
    line = draft.source.line(position.line + 1)
    within = server.workspace.position_codec.position_from_client_units(
        [line + "\n"], types.Position(0, position.character)
    )
    return draft.source.offset((position.line + 1, min(within.character, len(line)) + 1))


def _range(draft: Draft, span: Span) -> types.Range:
    def position(offset: int) -> types.Position:
        line, column = draft.source.site(Span(offset, offset))
        return types.Position(
            line - 1, server.workspace.position_codec.client_num_units(draft.source.line(line)[: column - 1])
        )

    return types.Range(position(span.start), position(span.end))

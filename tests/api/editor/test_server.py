"""One real server, driven by a real client."""

import asyncio
import sys
from itertools import count

import pytest
import pytest_lsp
from lsprotocol import types

pytestmark = pytest.mark.asyncio(loop_scope="module")

MODEL = """time continuous
param u = 100, load = 1 / 4, c = 1 + load
state sky in {calm, storm} = calm
walk U = u
drift U = c
for i in 1..2 rate i: X ~ Gamma(shape=2, rate=2); U -= X  # 😀 claims
query ruin = P(ever U < 0)
"""
NUMBERS = count()


@pytest_lsp.fixture(
    config=pytest_lsp.ClientServerConfig([sys.executable, "-m", "lundberg.cli", "lsp", "--stdio"]),
    scope="module",
    loop_scope="module",
)
async def client(lsp_client: pytest_lsp.LanguageClient):
    await lsp_client.initialize_session(types.InitializeParams(pytest_lsp.client_capabilities("visual-studio-code")))
    yield
    await lsp_client.shutdown_session()


async def verdict(client):
    await asyncio.wait_for(client.wait_for_notification(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS), timeout=60)


async def opened(client, text, folder="file:///models"):
    uri = f"{folder}/{next(NUMBERS)}.rare"
    client.text_document_did_open(types.DidOpenTextDocumentParams(types.TextDocumentItem(uri, "lundberg", 0, text)))
    await verdict(client)
    return uri


async def edited(client, uri, text):
    document = types.VersionedTextDocumentIdentifier(next(NUMBERS), uri)
    change = types.TextDocumentContentChangeWholeDocument(text)
    client.text_document_did_change(types.DidChangeTextDocumentParams(document, [change]))
    await verdict(client)
    return list(client.diagnostics[uri])


async def at_bar(client, marked):
    """Opens the text, and gives the document and the place of its `|`."""
    above = marked.partition("|")[0].split("\n")
    position = types.Position(len(above) - 1, len(above[-1].encode("utf-16-le")) // 2)
    return types.TextDocumentIdentifier(await opened(client, marked.replace("|", ""))), position


async def offers(client, marked):
    found = await client.text_document_completion_async(types.CompletionParams(*await at_bar(client, marked)))
    return {item.label: item for item in found}


async def hover(client, marked):
    found = await client.text_document_hover_async(types.HoverParams(*await at_bar(client, marked)))
    return found and found.contents.value


async def test_an_error_comes_and_goes_with_the_edits(client):
    uri = await opened(client, MODEL)
    assert not client.diagnostics[uri]
    (error,) = await edited(client, uri, MODEL.replace("Gamma", "Gama"))
    assert "did you mean `Gamma`?" in error.message
    assert error.range == types.Range(types.Position(5, 26), types.Position(5, 30))
    assert await edited(client, uri, MODEL) == []


async def test_columns_count_as_the_client_does(client):
    uri = await opened(client, "time discrete\nparam 𝜆 = 1, b = nought")
    assert client.diagnostics[uri][0].range.start == types.Position(1, 18)


async def test_a_rule_that_leaves_its_range_is_found_on_opening(client):
    uri = await opened(client, "time discrete\nstate q in 0..3 = 0\nstep: q += 1\nquery p = P(ever q == 9)")
    assert [error.range.start.line for error in client.diagnostics[uri]] == [2]


async def test_laws_come_with_their_arguments_and_names_from_above(client):
    found = await offers(client, MODEL.replace("drift U = c", "drift U = (|"))
    assert found["Gamma"].insert_text == "Gamma(shape=$1, rate=$2)"
    assert {"u", "load", "sky", "storm", "U", "exp", "rate"} <= set(found)
    assert not {"ruin", "i", "X"} & set(found)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("rate 1: U -= Gamma(|", {"shape=", "rate=", "scale="}),
        ("rate 1: U -= Gamma(scale=max(1, 2), sh|)", {"shape="}),
        ("# see Gamma(|", set()),
    ],
)
async def test_a_call_offers_the_arguments_that_it_lacks(client, line, expected):
    assert set(await offers(client, MODEL + line)) == expected


async def test_a_param_shows_its_value_beside_broken_lines(client):
    assert "c = 1.25" in await hover(client, MODEL.replace("drift U = c", "drift U = |c + ") + "rate : [")


async def test_a_law_shows_its_definition_also_on_an_argument(client):
    for marked in (MODEL.replace("Gamma", "Gam|ma"), MODEL.replace("rate=2", "ra|te=2")):
        assert "The mean is shape / rate" in await hover(client, marked)
    assert await hover(client, MODEL.replace("claims", "|u")) is None


@pytest.mark.parametrize(
    ("used", "marked", "line", "column"),
    [("= calm", "= c|alm", 2, 14), ("+ load", "+ |load", 1, 15), ("-= X", "-= X|", 5, 22), ("i:", "|i:", 5, 4)],
)
async def test_a_name_leads_to_its_declaration(client, used, marked, line, column):
    place = await at_bar(client, MODEL.replace(used, marked))
    found = await client.text_document_definition_async(types.DefinitionParams(*place))
    assert found.range.start == types.Position(line, column)


async def test_data_is_read_beside_the_document(client, tmp_path):
    (tmp_path / "a b").mkdir()
    (tmp_path / "a b" / "x.csv").write_text("Loss\n1\n5\n")
    uri = await opened(client, 'time discrete\nparam x = csv("x.csv", column="Loss")', (tmp_path / "a b").as_uri())
    assert not client.diagnostics[uri]
    assert len(await edited(client, uri, 'time discrete\nparam x = csv("y.csv")')) == 1

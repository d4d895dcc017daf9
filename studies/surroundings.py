"""What users wait for outside a run: the language server's verdict on an edit, and a large workbook."""

import asyncio
import statistics
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import openpyxl
from lsprotocol import types
from pygls.lsp.client import LanguageClient

import lundberg
from studies.measuring import print_table

_URI = "file:///lines.rare"
_EDITS = 21
_ROWS = 100_000


def _long_model(capital: int) -> str:
    """Two hundred lines: an insurer with 49 lines of business, each under a regime of its own."""
    lines = ["time continuous", f"walk U = {capital}", "drift U = 90"]
    for i in range(49):
        lines += [
            f"param size{i} = {1 + i / 50}, count{i} = [0.5, {1 + i / 20}]",
            f"state regime{i} in 0..1 = 0",
            f"rate (0.1 if regime{i} == 0 else 1): regime{i} = 1 - regime{i}",
            f"rate count{i}[regime{i}]: U -= Gamma(shape=2, scale=size{i} / 2)",
        ]
    return "\n".join([*lines, "query ruin = P(ever U < 0)"])


async def _edit_seconds() -> float:
    """The median time from sending a change to receiving its diagnostics, through a real client."""
    client, verdicts = LanguageClient("benchmark", "1"), asyncio.Queue[types.PublishDiagnosticsParams]()
    client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)(lambda params: verdicts.put_nowait(params))
    await client.start_io(sys.executable, "-m", "lundberg.cli", "lsp")
    await client.initialize_async(types.InitializeParams(types.ClientCapabilities()))
    opened = types.TextDocumentItem(_URI, "lundberg", 0, _long_model(100))
    client.text_document_did_open(types.DidOpenTextDocumentParams(opened))
    await verdicts.get()
    seconds = []
    for edit in range(1, _EDITS + 1):
        change, started = types.TextDocumentContentChangeWholeDocument(_long_model(100 + edit)), time.monotonic()
        document = types.VersionedTextDocumentIdentifier(edit, _URI)
        client.text_document_did_change(types.DidChangeTextDocumentParams(document, [change]))
        if errors := (await verdicts.get()).diagnostics:
            raise RuntimeError(errors[0].message)
        seconds.append(time.monotonic() - started)
    await client.shutdown_async(None)
    client.exit(None)
    await client.stop()  # type: ignore[no-untyped-call]
    return statistics.median(seconds)


def _workbook_seconds(path: Path) -> float:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["Claim", "Year", "Region", "Paid", "Reserve"])
    for row, paid in enumerate(np.random.default_rng(1).lognormal(8, 1, _ROWS).round(2).tolist()):
        sheet.append([f"C{row}", 2000 + row % 25, f"Region {row % 12}", paid, paid / 10])
    book.save(path)
    lundberg.loads("time discrete")
    started = time.monotonic()
    lundberg.loads(f'time discrete\nparam paid = csv("{path.as_posix()}", column="Paid")')
    return time.monotonic() - started


def main() -> None:
    with TemporaryDirectory() as folder:
        rows = [
            ["The language server's verdict on an edit of 200 lines", asyncio.run(_edit_seconds())],
            [f"Reading a workbook of {_ROWS:,} rows and five columns", _workbook_seconds(Path(folder, "claims.xlsx"))],
        ]
    print_table("Editors and files", ["Task", "Seconds"], rows)


if __name__ == "__main__":
    main()

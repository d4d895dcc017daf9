"""The rows of one sheet of an Excel workbook, as text. calamine reads the cells."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook

from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Unplaced, listing, quote, suggest
from lundberg.dsl.tables.rows import Reading, TableRow, folded

_PLACE = re.compile(rb' r="([A-Z]+)([0-9]+)"')
# calamine gives an empty cell for an error, and for a formula with no saved value, which may then vanish with its row.
_ERROR = re.compile(rb' t="e"[^>]*>(?:(?!</(?:\w+:)?c>).)*?>(#[^<]*)<', re.DOTALL)
_UNCOMPUTED = re.compile(rb"f>(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</(?:\w+:)?c>")
_SUMMARY = re.compile(rb"f[^<>]*>\+?((?:SUM|SUBTOTAL|AVERAGE)\((?:[0-9]+,)?\$?([A-Z]+)\$?[0-9]+:\$?\2\$?[0-9]+\))<")


def workbook_rows(data: bytes, path: Path, given: Reading) -> tuple[list[TableRow], str]:
    """The rows that are not empty, and what to call their place in a message."""
    file = quote(path.name)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
                message = f"{file} unpacks to more than the limit of {limits.WORKBOOK_BYTES:,} bytes"
                raise Unplaced(message, "copy the columns that are needed to a new workbook")
            sheets = dict(_sheets(archive))
            name = _chosen(list(sheets), given.sheet, file)
            xml = archive.read(sheets[name])
        _require_few_cells(xml, file)
        values = CalamineWorkbook.from_filelike(io.BytesIO(data)).get_sheet_by_name(name).to_python(False)
    except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, CalamineError, LookupError, RuntimeError):
        raise Unplaced(f"{file} is not a workbook that can be read", "save it as .xlsx or as CSV") from None
    rows = {line: [_text(value, given.decimal) for value in row] for line, row in enumerate(values, 1)}
    for line, column, text in _faulty_cells(xml):
        cells = rows.setdefault(line, [])
        cells += [""] * (column + 1 - len(cells))
        cells[column] = text
    kept = [(line, cells) for line, cells in sorted(rows.items()) if any(map(str.strip, cells))]
    width = max((len(cells) for _, cells in kept), default=0)
    place = f"the sheet {quote(name)} of {file}" if len(sheets) > 1 else file
    return [TableRow(line, cells + [""] * (width - len(cells))) for line, cells in kept], place


def _sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Each worksheet's name and its file in the archive. Hidden ones come last."""
    links = {link.get("Id"): link.attrib for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
    for sheet in sorted(sheets, key=lambda sheet: sheet.get("state", "visible") != "visible"):
        (link,) = (links[value] for key, value in sheet.items() if key.endswith("}id"))
        if link["Type"].endswith("/worksheet"):
            yield sheet.attrib["name"], posixpath.join("/xl", link["Target"])[1:]


def _chosen(names: list[str], asked: str | None, file: str) -> str:
    if asked is None:
        return names[0]
    if found := [name for name in names if folded(name) == folded(asked)]:
        return asked if asked in found else found[0]
    raise Unplaced(f"{file} has no sheet {quote(asked)}", suggest(asked, names, f"its sheets are {listing(names)}"))


def _require_few_cells(xml: bytes, file: str) -> None:
    """The whole rectangle is held, so one stray cell in a far corner could fill the memory."""
    places = re.findall(rb' r="([A-Z]+)([0-9]+)"[^>/]*>', xml)
    rows, columns = int(places[-1][1]) if places else 0, {letters for letters, _ in places}
    if rows * (width := 1 + max(map(_column, columns), default=0)) > limits.WORKBOOK_CELLS:
        raise Unplaced(
            f"the sheet in {file} spans {rows:,} rows and {width:,} columns, and the limit is "
            f"{limits.WORKBOOK_CELLS:,} cells",
            "copy the columns that are needed to a new sheet",
        )


def _faulty_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """The row and column of each cell that holds no observation, with a text that shows why."""
    for pattern in (_ERROR, _UNCOMPUTED, _SUMMARY):
        for fault in pattern.finditer(xml):
            opening = xml[xml.rfind(b"<", 0, xml.rfind(b' r="', 0, fault.end())) : fault.end()]
            if not (place := _PLACE.search(opening)) or b' t="str"' in opening:  # which is a formula that gives ""
                continue
            if pattern is _UNCOMPUTED:
                yield int(place[2]), _column(place[1]), "#FORMULA WITH NO SAVED VALUE!"
            elif pattern is _ERROR or fault[2] == place[1]:
                yield int(place[2]), _column(place[1]), fault[1].decode(errors="replace")


def _column(letters: bytes) -> int:
    return sum(26**power * (letter - ord("A") + 1) for power, letter in enumerate(reversed(letters))) - 1


def _text(value: object, decimal: str | None) -> str:
    """A number keeps all its digits, and gets a fourth decimal where three could be taken for thousands."""
    if not isinstance(value, float):
        return str(value)
    digits = repr(value).removesuffix(".0")
    return (digits + "0" * (digits[-4:-3] == "." and "e" not in digits)).replace(".", decimal or ".")

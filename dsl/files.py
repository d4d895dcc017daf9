"""Reads a text file in any of the encodings that editors and spreadsheets save."""

import codecs
import re
import stat
from pathlib import Path

from lundberg.dsl.diagnostics import Unplaced

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTAINERS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"{\\rtf", b"\x1f\x8b")


def read_text(path: Path, limit: int, *, pipes: bool = False) -> str:
    """The file's text, with `\\n` ending each line. `pipes` allows a stream, which may block."""
    return decoded(read_bytes(path, limit, pipes=pipes), path)


def read_bytes(path: Path, limit: int, *, pipes: bool = False) -> bytes:
    try:
        mode = path.stat().st_mode
        if not (stat.S_ISREG(mode) or (pipes and stat.S_ISFIFO(mode))):
            kind = "a folder" if stat.S_ISDIR(mode) else "not an ordinary file"
            raise Unplaced(f"`{path}` is {kind}", "give the path of a text file")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise Unplaced(f"there is no file `{path}`", "check the path and its spelling") from None
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "the path is not valid"
        raise Unplaced(f"cannot read `{path}`: {reason}", "check the path and the file's permissions") from None
    if len(data) > limit:
        raise Unplaced(f"`{path}` is larger than the limit of {limit:,} bytes", "use a smaller file")
    return data


def unify_lines(text: str) -> str:
    # 0x1A is the end-of-file mark that old Windows tools append.
    return re.sub("\r\r\n|\r\n?|[\x85\u2028\u2029]", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def decoded(data: bytes, path: Path, code_page: str = "cp1252") -> str:
    """The code page serves where the text is no Unicode."""
    not_text = Unplaced(f"`{path}` is not a plain text file", "save it as plain text or CSV, in UTF-8")
    if data.startswith(_CONTAINERS):
        raise not_text
    try:
        text = data.decode(encoding) if (encoding := _marked_encoding(data)) else _unmarked(data, code_page)
    except UnicodeDecodeError:
        raise not_text from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Unplaced(f"{not_text.message}: line {line} has a NUL character", not_text.hint)
    return unify_lines(text)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if 8 * data.count(0) > len(data):  # UTF-16 without a mark: the high byte of each ASCII character is 0
        return "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    return None


def _unmarked(data: bytes, code_page: str) -> str:
    """UTF-8, with any bytes pasted from the code page; or all of it in the code page, if most accents are."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape")
    accents = len(text) - len(text.encode("ascii", "ignore"))
    if 2 * (len(text) - len(text.encode("utf-8", "ignore").decode())) > accents:
        return data.decode(code_page)
    return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode(code_page), text)

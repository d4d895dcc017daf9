"""Numbers as spreadsheets write them: either decimal mark, thousands set apart, currencies, per cents and brackets."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lundberg.dsl.diagnostics import Unplaced, quote

_PLAIN = str.maketrans("−–－\u00a0\u202f\u2009\t’０１２３４５６７８９．，", "---    '0123456789.,")
_ONLY_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE \n]*")
_POINT_BEFORE_THREE_DIGITS = re.compile(r"^ *[-+]?[1-9][0-9]{0,2}\.[0-9]{3} *$", re.MULTILINE)


def _pattern(decimal: str, separator: str) -> str:
    thousands = rf"(?:[ '{separator}][0-9]{{3}})+"
    lakhs = r"(?:,[0-9]{2})+,[0-9]{3}"  # as in India: 12,34,567
    grouped = rf"[1-9][0-9]{{0,2}}(?:{thousands}|{lakhs})" if separator == "," else rf"[1-9][0-9]{{0,2}}{thousands}"
    return rf" *[-+]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)? *"


# For each decimal mark, a line that is no number.
_NOT_A_NUMBER = {
    ".": re.compile(rf"^(?!{_pattern('.', ',')}$)", re.MULTILINE),
    ",": re.compile(rf"^(?!{_pattern(',', '.')}$)", re.MULTILINE),
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}

_CURRENCY = (
    r"[A-Z]{0,3}[$£¥€₩₪₫₱₴₹₺₽฿￥]|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|円|元"
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|SGD|HKD|KRW|TRY"
)
_DRESSED = re.compile(
    rf"(?P<front>[-+( ]*)(?P<before>{_CURRENCY})?(?P<inner>[-+( ]*)(?P<digits>[.,]?[0-9][0-9.,' ]*?)(?:[.,]-)?"
    rf"(?P<close>[) ]*)(?P<after>{_CURRENCY}|%|‰)?(?P<back>[-) ]*)"
)
_WITH_POINTS = {"$", "US$", "USD", "£", "GBP", "¥", "JPY", "₹", "INR"}  # so `$2,500` is not two and a half
_SIGNS = {"": "", "+": "", "-": "-", "()": "-"}
_EXPONENTS = {"%": "e-2", "‰": "e-3"}


def is_currency(cell: str) -> bool:
    return bool(re.fullmatch(_CURRENCY, cell))


def _undressed(cell: str) -> tuple[str, str]:
    """The bare number and its unit. Anything else comes back as it is, to be reported."""
    if (found := _DRESSED.fullmatch(cell)) and not (found["before"] and found["after"]):
        signs = "".join(found.group("front", "inner", "close", "back")).replace(" ", "")
        if signs in _SIGNS:
            return _SIGNS[signs] + found["digits"], found["before"] or found["after"] or ""
    return cell, ""


def _require_one_unit(cells: list[str], bare: list[tuple[str, str]], width: int, place: Callable[[int], str]) -> None:
    """A bare number may stand among amounts of money. Among per cents it is ambiguous, unless it is 0."""
    for column in range(width):
        first: dict[str, int] = {}
        for index in range(column, len(cells), width):
            if bare[index][1] or bare[index][0].strip("-+0., "):
                first.setdefault(bare[index][1], index)
        clashing = [index for unit, index in first.items() if unit or first.keys() & _EXPONENTS]
        if len(clashing) > 1:
            one, other = (f"{quote(cells[index])} in {place(index)}" for index in clashing[:2])
            raise Unplaced(f"{other} and {one} differ in their unit", "use one unit throughout the column")


def is_number(cell: str, marks: str = ".,") -> bool:
    text, _ = _undressed(cell.translate(_PLAIN))
    return "\n" not in text and any(not _NOT_A_NUMBER[mark].match(text) for mark in marks)


def to_numbers(
    cells: list[str], width: int, decimal: str | None, commas_likely: bool, place: Callable[[int], str]
) -> NDArray[np.float64]:
    """The cells as rows of that width, with one decimal mark. `place` says where the cell with an index is.

    `1.234` is taken to have a decimal point unless `commas_likely`; `1,234` is never guessed at.
    """
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        raise _no_number(cells, next(i for i, cell in enumerate(cells) if "\n" in cell), place)
    text = text if text.isascii() and "\t" not in text else text.translate(_PLAIN)
    doubtful = decimal == "," or (decimal is None and commas_likely and _POINT_BEFORE_THREE_DIGITS.search(text))
    numbers = None if doubtful else _plain_numbers(text)
    if numbers is None:
        bare = list(map(_undressed, text.split("\n")))
        text = "\n".join(digits for digits, _ in bare)
        units = {unit for _, unit in bare} - {"", *_EXPONENTS}
        if units and units <= _WITH_POINTS and not (decimal or commas_likely or _NOT_A_NUMBER["."].search(text)):
            decimal = "."
        mark = _decimal_mark(text, cells, decimal, commas_likely or bool(units), place)
        _require_one_unit(cells, bare, width, place)
        plain = zip(text.translate(_TO_PYTHON[mark]).split("\n"), bare, strict=True)
        numbers = np.array([digits + _EXPONENTS.get(unit, "") for digits, (_, unit) in plain], dtype=np.float64)
    if not np.isfinite(numbers).all():
        index = int(np.argmin(np.isfinite(numbers)))
        message = f"{quote(cells[index])} in {place(index)} is too large: the limit is about 1.8e308"
        raise Unplaced(message, "correct it, or measure in larger units")
    return numbers.reshape(-1, width)


def _plain_numbers(text: str) -> NDArray[np.float64] | None:
    try:
        return np.array(text.split("\n"), dtype=np.float64) if _ONLY_PLAIN_NUMBERS.fullmatch(text) else None
    except ValueError:
        return None


def _decimal_mark(
    text: str, cells: list[str], given: str | None, commas_likely: bool, place: Callable[[int], str]
) -> str:
    def index_at(offset: int) -> int:
        return text.count("\n", 0, offset)

    misfits = {mark: _NOT_A_NUMBER[mark].search(text) for mark in given or ".,"}
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if not fitting:
        indices = sorted(index_at(misfit.start()) for misfit in misfits.values() if misfit)
        first, last = indices[0], indices[-1]
        if not is_number(cells[last]):
            raise _no_number(cells, last, place)
        if given:
            message = f'{quote(cells[last])} in {place(last)} is not a number with `decimal="{given}"`'
            raise Unplaced(message, "correct the cell, or the `decimal` argument")
        raise Unplaced(
            f"{quote(cells[first])} in {place(first)} and {quote(cells[last])} in {place(last)} differ in decimal mark",
            "use one decimal mark throughout",
        )
    unsettled = re.search("[.,]" if commas_likely else ",", text)
    if len(fitting) > 1 and unsettled:
        index = index_at(unsettled.start())
        cell, _ = _undressed(cells[index].translate(_PLAIN))
        point, comma = (f"{float(cell.translate(_TO_PYTHON[mark])):.12g}" for mark in ".,")
        raise Unplaced(
            f"{quote(cells[index])} in {place(index)} is ambiguous: it may be {point} or {comma}",
            f'add `decimal="."` to `csv` if it is {point}, or `decimal=","` if it is {comma}',
        )
    return fitting[0]


def _no_number(cells: list[str], index: int, place: Callable[[int], str]) -> Unplaced:
    if not cells[index].strip():
        return Unplaced(f"the cell in {place(index)} is empty", "fill it in, or remove the row")
    hint = 'correct it or remove the row; `column="..."` or `columns=[...]` leaves out columns of text'
    return Unplaced(f"{quote(cells[index])} in {place(index)} is not a number", hint)

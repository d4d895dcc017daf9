"""Numbers beyond the range of a double, and printing only the digits that an error supports."""

import math
from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

WIDE = Context(prec=28, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[])
_MOST_DIGITS = 10


def from_log(log_value: float, sign: int = 1) -> Decimal:
    """To 14 digits, which undoes the rounding of the logarithm: 324 comes back as 324."""
    value = Context(prec=14, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[]).exp(Decimal(log_value))
    return value.copy_negate() if sign < 0 and value else value


def log10(value: Decimal) -> float | None:
    return float(WIDE.log10(value)) if value > 0 and value.is_finite() else None


def rounded(value: Decimal, error: Decimal | None, rounding: str = ROUND_HALF_EVEN) -> str:
    """Down to the place of the error's first digit; with no error, up to ten digits."""
    if not value.is_finite():
        return "inf" if value > 0 else "-inf"
    if not value:
        return "0"
    finest = value.adjusted() - _MOST_DIGITS + 1
    if not error or error.adjusted() < finest:
        return _written(WIDE.normalize(value.quantize(_unit(finest), context=WIDE)))
    return _written(value.quantize(_unit(min(error.adjusted(), value.adjusted() - 1)), rounding, WIDE))


def rounded_outward(low: Decimal, high: Decimal, error: Decimal | None) -> tuple[str, str]:
    return rounded(low, error, ROUND_FLOOR), rounded(high, error, ROUND_CEILING)


def brief(log_value: float, digits: int = 3) -> str:
    """A few digits of a positive number, for a message or a label."""
    value = from_log(log_value)
    return rounded(Context(prec=digits, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[]).plus(value), None)


def percent(share: float) -> str:
    return f"{100 * share:,.0f} %" if share >= 0.995 and math.isfinite(share) else f"{100 * share:.2g} %"


def _unit(place: int) -> Decimal:
    return Decimal((0, (1,), place))


def _written(value: Decimal) -> str:
    padded = value.adjusted() >= 6 and len(value.as_tuple().digits) <= value.adjusted() - 2  # with three zeros or more
    return f"{value:f}" if -4 < value.adjusted() < 9 and not padded else f"{value:e}".replace("e+", "e")

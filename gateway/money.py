"""Exact amounts: integers that count billionths of a unit."""

import re
from decimal import MAX_PREC, MIN_EMIN, ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import NamedTuple

ONE = 10**9
LARGEST_COST = 10**9 * ONE  # one entry must fit a 64-bit column
LARGEST_TOTAL = 10**18 * ONE

USD = "USD"
CALLS = "calls"
TOKENS = "tokens"

_LONGEST_TEXT = 60
_EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN)
_PLAIN = re.compile(r"\d+(_\d+)*(\.\d*)?|\.\d+|\d+(\.\d+)?[eE][+-]?\d{1,2}", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", re.ASCII)
_WITH_UNIT = re.compile(r"(?P<dollar>\$)?\s*(?P<number>.*?)\s*(?P<unit>[A-Za-z]+|\$)?", re.DOTALL)
_UNIT_SPELLINGS = {"$": USD, "usd": USD, "dollar": USD, "dollars": USD, "call": CALLS}
_UNIT_SPELLINGS |= {"credit": "credits", "minute": "minutes"}


class Quantity(NamedTuple):
    amount: int
    unit: str | None = None  # None stands for the provider's own unit


def parse_amount(text: str) -> int:
    """Read a number as a person writes it. A ValueError names what is wrong with it."""
    text = _short(text)
    if re.fullmatch(r"-\$?[\d.,_]+", text):
        raise ValueError(f"{text} is negative")
    if not (_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text)):
        if re.fullmatch(r"[\d.]+(,[\d.]+)+", text):
            raise ValueError(f"{text} is ambiguous: use a point for decimals (1000.50), a comma only for thousands")
        raise ValueError(f"{text!r} is not a number")
    billionths = Decimal(text.replace(",", "").replace("_", "")).scaleb(9, _EXACT)
    if billionths > LARGEST_TOTAL:
        raise ValueError(f"{text} is too large")
    if billionths != int(billionths):
        raise ValueError(f"{text} has more than nine decimal places")
    return int(billionths)


def parse_quantity(text: str) -> Quantity:
    """Read `250`, `40 USD`, `$40` or `5 calls`."""
    parts = _WITH_UNIT.fullmatch(_short(text))
    if parts is None or not re.fullmatch(r"-?\$?[\d.,_]+([eE][+-]?\d+)?", parts["number"]):
        raise ValueError(f"{text!r} is not an amount; write it like 1000, 40 USD or 5 calls")
    unit = unit_name(parts["unit"]) if parts["unit"] else None
    if parts["dollar"] and unit not in (None, USD):
        raise ValueError(f"{text!r} names two units")
    return Quantity(parse_amount(parts["number"]), USD if parts["dollar"] else unit)


def _short(text: str) -> str:
    if len(text := text.strip()) > _LONGEST_TEXT:
        raise ValueError("this is too long for a number")
    return text


def unit_name(spelling: str) -> str:
    return _UNIT_SPELLINGS.get(spelling.lower(), spelling.lower())


def read_cost(value: object) -> int | None:
    """A cost from the wire, rounded up. None unless it is a finite, plausible, non-negative number."""
    amount = _read(value, ROUND_CEILING)
    return amount if amount is not None and 0 <= amount <= LARGEST_COST and str(value).strip()[0] != "-" else None


def read_balance(value: object) -> int | None:
    """A balance from the wire, rounded down. It may be negative."""
    return _read(value, ROUND_FLOOR)


def _read(value: object, rounding: str) -> int | None:
    if isinstance(value, bool) or not isinstance(value, int | str | Decimal):
        return None
    try:
        billionths = Decimal(value).scaleb(9, _EXACT)
        if not billionths.is_finite() or billionths.copy_abs() > LARGEST_TOTAL:
            return None
        return int(billionths.to_integral_value(rounding))
    except ArithmeticError:
        return None


def format_amount(amount: int) -> str:
    whole, fraction = divmod(abs(amount), ONE)
    digits = f"{whole}.{fraction:09d}".rstrip("0") if fraction else str(whole)
    return f"-{digits}" if amount < 0 else digits


def as_number(amount: int) -> int | Decimal:
    """The amount in whole units, in a form that JSON carries without loss."""
    return Decimal(format_amount(amount)) if amount % ONE else amount // ONE


def divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def read_seconds(value: object) -> float | None:
    amount = read_cost(value)
    return None if amount is None else amount / ONE


def least(*amounts: int | None) -> int | None:
    """None stands for no limit."""
    return min((amount for amount in amounts if amount is not None), default=None)

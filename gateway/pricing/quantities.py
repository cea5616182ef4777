"""The quantity that a `rate` is multiplied by: from the request to hold, and from the reply to settle."""

import math
import re

from gateway.money import ONE, divide_up, format_amount, parse_amount, read_balance, read_cost
from gateway.policy.costs import Cost
from gateway.pricing.fields import Fields
from gateway.pricing.json_scanner import UNREADABLE, Large
from gateway.refusal import Refusal

# In a field with such a name, digits are only ever something to say or read.
_TEXT_NAME = re.compile(r"(.*[._])?(text|input|prompt|content|message|script|ssml|query)", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


def most_quantity(price: Cost, fields: Fields) -> int:
    """In billionths, as amounts are."""
    if not price.times:
        return price.most or 0
    default = None if price.default is None else parse_amount(price.default)
    factors = [_largest(name, fields, default) for name in price.times]
    quantity = divide_up(math.prod(factors), ONE ** (len(factors) - 1))
    if price.most is not None and quantity > price.most:
        raise Refusal("bad_request", f"`{'` times `'.join(price.times)}` may be at most {format_amount(price.most)}.")
    return quantity


def _largest(name: str, fields: Fields, default: int | None) -> int:
    found = [_quantity(name, value) for value in fields.readings(name)]
    if default is not None:
        found = [default if quantity is None else quantity for quantity in found]
    if (largest := max((quantity for quantity in found if quantity is not None), default=None)) is None:
        raise Refusal("bad_request", f"`{name}` is missing or negative, and the call is priced by it.", field=name)
    return largest


def _quantity(name: str, value: object) -> int | None:
    """None if it is missing or negative."""
    if value is None:
        return None
    if value is UNREADABLE:
        raise Refusal(
            "bad_request", f"`{name}` cannot be read. Send plain JSON, or a form field under 8 KiB.", field=name
        )
    if isinstance(value, Large | list):
        return (value.length if isinstance(value, Large) else len(value)) * ONE
    if isinstance(value, str) and (_TEXT_NAME.fullmatch(name) or not _NUMBER.fullmatch(value)):
        return len(value) * ONE
    if (number := read_cost(value)) is not None:
        # Digits in a text may be a number to the provider, or just text, so the larger reading counts.
        return max(number, len(value) * ONE if isinstance(value, str) else 0)
    if (read_balance(value) or 0) < 0:
        return None
    raise Refusal("bad_request", f"`{name}` must be a number of at most 1,000,000,000, a list or a text.", field=name)

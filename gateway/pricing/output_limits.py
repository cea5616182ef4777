"""A request's limit on its output: what it says, how far the gateway may move it, and the edits that do so."""

from collections import Counter
from decimal import Decimal

from msgspec import Struct

from gateway.money import divide_up
from gateway.pricing.fields import Fields
from gateway.pricing.formats import CHAT, GEMINI, MESSAGES, OTHER, Format
from gateway.pricing.json_scanner import Large
from gateway.refusal import Refusal

Edit = tuple[str, int | bool]  # A dotted path into the body, and its new value.

_LARGEST = 10**9
_LEAST_BUDGET = 1024  # Of thinking, in the Messages format.


class OutputLimit(Struct, frozen=True):
    asked: int | None  # For each answer. None is no limit.
    answers: int = 1
    least: int = 1  # The lowest limit that the format allows, and that would be sure to count.
    paths: tuple[str, ...] = ()  # Where a new limit goes. It is empty if the body cannot be edited.
    thinking_budget: int = 0
    lowers_budget: bool = False  # The budget must stay under the limit, and may be lowered with it.

    def edits(self, limit: int) -> list[Edit]:
        edits: list[Edit] = [(path, limit) for path in self.paths]
        if self.lowers_budget and self.thinking_budget >= limit:
            edits.append((MESSAGES.thinking_budget[0], max(_LEAST_BUDGET, limit // 2)))
        return edits


class OutputRange(Struct, frozen=True):
    """How a call's hold follows from its output limit, and the limits that the gateway may choose from."""

    limit: OutputLimit
    fixed: int  # What the call can cost with no output.
    rate: int  # For a million tokens of the limit.
    least: int | None = None  # None if the gateway leaves the limit alone.
    most: int = 0

    def amount(self, limit: int) -> int:
        return self.fixed + divide_up(limit * self.rate, 1_000_000)

    def limit_within(self, amount: int) -> int:
        return (amount - self.fixed) * 1_000_000 // self.rate


def read_limit(fields: Fields, format: Format, size: int) -> OutputLimit:
    sections = [name for name in format.sections if name and fields.in_body(name) != [None]] or format.sections[:1]
    paths: list[str] = []
    is_limited = True
    for section in sections:  # If there are two, either may be the one that counts.
        own = [f"{section}.{name}".lstrip(".") for name in format.limits]
        is_limited &= any(all(whole(path, value) for value in fields.readings(path)) for path in own)
        paths += [path for path in own if fields.in_body(path) != [None]] or own[:1]
    # A provider that translates between formats may honour another's name, and the gateway does not edit those.
    names = {*paths, *(OTHER.limits if format is not GEMINI else ())}
    said = {name: [whole(name, value) for value in fields.readings(name)] for name in sorted(names)}
    edited = Counter(whole(path, value) for path in paths for value in fields.in_body(path))
    fixed = Counter(limit for limits in said.values() for limit in limits) - edited
    budget = max(
        (value for path in format.thinking_budget for value in fields.readings(path) if type(value) is int), default=0
    )
    lowers_budget = format is MESSAGES and budget > 0 and fields.in_body(format.thinking_budget[0]) == [budget]
    return OutputLimit(
        max(map(max, said.values())) if is_limited else None,
        most_answers(fields, format),
        max(format.least_limit, *fixed, (min(budget, _LEAST_BUDGET) if lowers_budget else budget) + 1),
        tuple(paths) if fields.is_json and size else (),
        budget,
        lowers_budget,
    )


def most_answers(fields: Fields, format: Format = CHAT) -> int:
    answers = max(whole(name, value) or 1 for name in format.answers for value in fields.all(name))
    # The older completions route answers each prompt in a list.
    prompts = [
        value
        for value in fields.all("prompt")
        if isinstance(value, list) or (isinstance(value, Large) and value.items is not None)
    ]
    return answers * max(
        (value.length if isinstance(value, Large) else len(value) for value in prompts if value), default=1
    )


def whole(name: str, value: object) -> int:
    """0 if the field is absent."""
    if value is None:
        return 0
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 12:
        value = int(value)
    is_number = type(value) is int or (isinstance(value, Decimal) and value.is_finite())
    if not (is_number and isinstance(value, int | Decimal) and 0 <= value <= _LARGEST and value == int(value)):
        raise Refusal("bad_request", f"`{name}` must be a whole number from 0 to {_LARGEST:,}.", field=name)
    return int(value)

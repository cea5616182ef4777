"""The few request fields that decide a price or an owner.

The provider's parser is not ours. Where the two could disagree, every reading is kept: a price takes the dearest, and
anything else must have only one.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Final

from msgspec import Struct, structs

from gateway.pricing.json_scanner import UNREADABLE
from gateway.refusal import Refusal

ANY_ROW: Final = object()  # stands for a value that the provider picks itself
LONGEST_TEXT = 512

Pairs = Sequence[tuple[str, Any]]


class Fields(Struct, frozen=True):
    pairs: Pairs = ()  # from the body
    possible: Pairs = ()  # what the provider may or may not take notice of, such as the query
    readable: bool = True
    is_json: bool = False
    mislabelled: bool = False  # JSON that is labelled as a form, in which a strict server finds no field
    has_references: bool = False  # it points at input that it does not carry
    names: frozenset[str] | None = None  # those that were looked for, in lower case
    replaced: dict[str, list[Any]] = {}

    def having(self, name: str, values: list[Any]) -> "Fields":
        """A copy in which one field has these values."""
        return structs.replace(self, replaced=self.replaced | {name: values})

    def all(self, name: str) -> list[Any]:
        """Every value that the provider could see. None means that the field is absent."""
        if name in self.replaced and self.readable:
            return self.replaced[name]
        values = self._readings(name)
        return [*values, None] if self.mislabelled and None not in values else values

    def one(self, name: str, *, required: bool = False) -> str:
        """The only reading of a field, as text, or "" if it is absent. Anything less clear is refused."""
        first, *others = self._readings(name)
        if first is UNREADABLE or any(type(other) is not type(first) or other != first for other in others):
            raise Refusal(
                "bad_request",
                f"`{name}` could be read in more than one way. Send it once, in a plain JSON body with "
                "Content-Type: application/json, and not in the query.",
            )
        if first is not None and (type(first) not in (str, int) or len(str(first)) > LONGEST_TEXT):
            raise Refusal("bad_request", f"`{name}` must be text of at most {LONGEST_TEXT} characters.")
        if required and not as_text(first).strip():
            raise Refusal("bad_request", f"`{name}` is required, as it decides who pays.")
        return as_text(first)

    def _readings(self, name: str) -> list[Any]:
        if not self.readable:
            return [UNREADABLE]
        folded = name.casefold()
        assert self.names is None or folded in self.names, f"{name} was not looked for"
        values = [value for other, value in self.pairs if other == name] or [None]
        values += [value for other, value in self.pairs if other != name and other.casefold() == folded]
        return values + [value for other, value in self.possible if other.casefold() == folded]


def as_text(value: object) -> str:
    """A value as short, storable text, or "" if it is not text or a number."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        return ""
    return str(value)[:LONGEST_TEXT].encode(errors="replace").decode()

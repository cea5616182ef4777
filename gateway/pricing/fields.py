"""The few request fields that decide a price or an owner.

The provider's parser is not ours. Where the two could disagree, every reading is kept: a price takes the dearest, and
anything else must have only one.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Final

from msgspec import Struct, structs

from gateway.pricing.contents import Contents
from gateway.pricing.json_scanner import UNREADABLE, Large, Members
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
    contents: Contents = Contents()
    names: frozenset[str] | None = None  # those that were looked for, in lower case
    replaced: dict[str, list[Any]] = {}
    parts: Pairs = ()  # of the route

    @property
    def has_references(self) -> bool:
        """Whether it has input that its size does not bound."""
        return self.contents.has_references or self.contents.images > 0

    def having(self, name: str, values: list[Any]) -> "Fields":
        """A copy in which one field has these values."""
        return structs.replace(self, replaced=self.replaced | {name: values})

    def all(self, name: str) -> list[Any]:
        """Every value that the provider could see. None means that the field is absent."""
        if name in self.replaced and self.readable:
            return self.replaced[name]
        values = self.readings(name)
        return [*values, None] if self.mislabelled and None not in values else values

    def one(self, name: str, *, required: bool = False) -> str:
        """The only reading of a field, as text, or "" if it is absent. Anything less clear is refused."""
        first, *others = self.readings(name)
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

    def readings(self, name: str) -> list[Any]:
        """As `all`, for a server that does read the body. `name` may be a dotted path."""
        in_route = [value for other, value in self.parts if other == name] if self.parts else None
        if not self.readable:
            return in_route or [UNREADABLE]
        folded = name.casefold()
        assert self.names is None or folded in self.names, f"{name} was not looked for"
        values = _named(self.pairs, name, exact=False)
        if "." in name:  # A member's own name may also have a dot in it.
            values = [value for value in values if value is not None] + _walk(
                Members(self.pairs), name.split("."), exact=False
            )
        if self.possible:
            values += [value for other, value in self.possible if other.casefold() == folded]
        return in_route + [value for value in values if value is not None] if in_route else values

    def in_body(self, path: str) -> list[Any]:
        """Only the readings that are spelt just so, in the body. These are the ones that can be edited."""
        return _walk(Members(self.pairs), path.split("."), exact=True)

    def objects(self, name: str) -> list["Fields"]:
        """The fields of each object in a list."""
        return [
            Fields(item) for item in _walk(Members(self.pairs), [name, "*"], exact=False) if isinstance(item, Members)
        ]

    def present(self, path: str) -> list[Any]:
        return [value for value in self.readings(path) if value is not None]


def _walk(value: Any, steps: list[str], *, exact: bool) -> list[Any]:
    if not steps or value is UNREADABLE:
        return [value]
    step, rest = steps[0], steps[1:]
    if step == "length" and not rest and isinstance(value, str | list | Large):
        return [value.length if isinstance(value, Large) else len(value)]
    if isinstance(value, list):
        value = Members((str(index), item) for index, item in enumerate(value))
    pairs = value.items or () if isinstance(value, Large) else value if isinstance(value, Members) else ()
    found = [item for _, item in pairs] or [None] if step == "*" else _named(pairs, step, exact=exact)
    return [end for item in found for end in _walk(item, rest, exact=exact)] if rest else found


def _named(pairs: Pairs, name: str, *, exact: bool) -> list[Any]:
    """Some servers ignore the case of a name. Those that do not find no member, unless it is spelt just so."""
    found, others, folded = [], [], name.casefold()
    for other, value in pairs:
        if other == name:
            found.append(value)
        elif not exact and other.casefold() == folded:
            others.append(value)
    return (found or [None]) + others


def as_text(value: object) -> str:
    """A value as short, storable text, or "" if it is not text or a number."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        return ""
    return str(value)[:LONGEST_TEXT].encode(errors="replace").decode()

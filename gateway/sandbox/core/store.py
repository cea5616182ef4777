"""The things that an account stores, and the pages of their lists."""

from collections.abc import Callable
from dataclasses import dataclass, field

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused

THINGS_KEPT = 10_000


@dataclass(frozen=True, slots=True)
class Page:
    rows: list[Json]
    first_id: str | None
    last_id: str | None
    has_more: bool

    def listing(self) -> Json:
        return {"data": self.rows, "first_id": self.first_id, "last_id": self.last_id, "has_more": self.has_more}


class Store:
    def __init__(self, kind: str) -> None:
        self._kind = kind
        # A deleted thing keeps its place, so that a caller can delete while it pages.
        self._things: dict[str, Thing | None] = {}

    def add(self, key: str, shown: Json, content: bytes = b"") -> "Thing":
        self._things.pop(key, None)
        thing = self._things[key] = Thing(shown, content)
        if len(self._things) > THINGS_KEPT:
            del self._things[next(iter(self._things))]
        return thing

    def get(self, key: str) -> "Thing | None":
        return self._things.get(key)

    def find(self, key: str) -> "Thing":
        if thing := self.get(key):
            return thing
        raise Refused(404, f"There is no {self._kind} {key}")

    def discard(self, key: str) -> None:
        if key in self._things:
            self._things[key] = None

    def remove(self, key: str) -> None:
        self.find(key)
        self.discard(key)

    def read(self, call: Call) -> Json:
        return self.find(call.params["id"]).shown

    def __len__(self) -> int:
        return sum(thing is not None for thing in self._things.values())

    def page(
        self,
        limit: int,
        after: str | None = None,
        before: str | None = None,
        oldest_first: bool = False,
        wanted: Callable[[Json], bool] = bool,
    ) -> Page:
        """With `before` alone, the page ends at that thing and `has_more` looks backwards."""
        keys = list(self._things if oldest_first else reversed(self._things))
        if any(cursor and cursor not in self._things for cursor in (after, before)):
            raise Refused(400, "The cursor is not from this list")
        keys = keys[keys.index(after) + 1 if after else 0 : keys.index(before) if before else None]
        keys = [key for key in keys if (thing := self.get(key)) and wanted(thing.shown)]
        chosen = keys[-limit:] if before and not after else keys[:limit]
        first, last = (chosen[0], chosen[-1]) if chosen else (None, None)
        return Page([self.find(key).shown for key in chosen], first, last, has_more=len(keys) > limit)


@dataclass(slots=True)
class Thing:
    """`shown` is what a read answers. `parts` are the things inside, such as a conversation's items."""

    shown: Json
    content: bytes
    parts: Store = field(default_factory=lambda: Store("item"))


def page_size(call: Call, default: int, most: int, name: str = "limit") -> int:
    size = call.query.get(name, str(default))
    if size.isdecimal() and len(size) < 10 and 1 <= int(size) <= most:
        return int(size)
    raise Refused(400, f"{name} must be a whole number from 1 to {most}")

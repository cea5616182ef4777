"""An entry, and what all records have in common."""

import hashlib
import random
import time
from collections.abc import Iterator
from typing import ClassVar

from msgspec import Struct


def new_id() -> str:
    """Ids sort by time, which keeps index writes on the last page."""
    return (time.time_ns() // 1_000_000 << 52 | _random_bits(52)).to_bytes(12).hex()


_random_bits = random.Random().getrandbits  # out of reach of an application's `random.seed`


def digest(*parts: str) -> str:
    """A fixed-size name for text that is secret, or that a caller chose."""
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()


class Entry(Struct, gc=False):
    """One movement of money. `held`, `spent` and `calls` are changes, so every total is a sum of entries."""

    hold: str
    kind: str  # hold, post, void, uncertain, refund or adjust
    at: float  # picks the budget window
    written: float
    provider: str
    account: str
    team: str
    key: str
    operation: str
    unit: str
    usd_rate: int
    held: int
    spent: int
    calls: int
    note: str
    labels: str = ""
    held_tokens: int = 0
    tokens: int = 0


# A part of a record, one of its fields, and that field's JSON path.
CounterField = tuple[object, str, tuple[str | int, ...]]


class Record(Struct, kw_only=True, omit_defaults=True):
    table: ClassVar[str]
    has_counters: ClassVar = False

    id: str
    expires: float | None = None

    @property
    def is_watched(self) -> bool:
        return False

    def counters(self, *, all: bool = False) -> Iterator[CounterField]:
        """The sums that replicas may add to at the same time. `all` includes those that no longer move."""
        return iter(())


class Payer(Struct, frozen=True, omit_defaults=True, gc=False):
    provider: str
    account: str
    team: str = ""
    key: str = ""
    labels: str = ""

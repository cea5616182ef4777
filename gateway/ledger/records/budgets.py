"""Budgets and their running totals."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct, field

from gateway.ledger.records.base import CounterField, Record

ScopeKind = Literal["shared", "provider", "team", "key"]
ALERT_AT = (80, 100)  # In percent of a budget.


class Limit(Struct, frozen=True, omit_defaults=True, cache_hash=True):
    """One budget."""

    scope: ScopeKind
    name: str
    amount: int
    per: str
    unit: str | None = None  # None: whichever unit the call is priced in
    timezone: str = "UTC"
    billing_day: int = 1
    provider: str | None = None
    operations: tuple[str, ...] = ()
    rolling: int = 0  # The seconds in its window, if that is not one of the calendar's.
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()  # Labels, each with patterns of which its value must match one.
    each: tuple[str, ...] = ()  # There is one allowance for each value of these labels.
    mode: str = ""  # `shadow` or `enforce`, if it has a mode of its own.
    alert_at: tuple[int, ...] = ALERT_AT

    @property
    def scope_id(self) -> str:
        return f"{self.scope}:{self.name}"

    @property
    def is_plain(self) -> bool:
        """Whether its totals are kept in its scope's own record."""
        return not (self.rolling or self.where or self.each or self.mode == "shadow" or self.scope == "shared")

    @property
    def label_names(self) -> tuple[str, ...]:
        return *(name for name, _ in self.where), *self.each


class Slot(Struct, array_like=True):
    """A short stretch of a rolling window."""

    start: int
    spent: int = 0
    held: int = 0
    granted: int = 0


class WindowTotal(Struct, omit_defaults=True):
    """A running total over one window, in billionths of billionths so that conversion to USD is exact."""

    unit: str
    start: int
    end: int
    provider: str | None = None
    operations: tuple[str, ...] = ()
    spent: int = 0
    held: int = 0
    granted: int = 0
    limit: int = 0  # as last checked, for notices
    warned: int = 0  # percent
    uncounted: bool = False  # it lacks what was spent before it was added
    alert_at: tuple[int, ...] = ALERT_AT  # as last checked
    step: int = 0  # In a rolling window, the seconds in a slot. The sums above are then those of its slots.
    rolling: int = 0
    slots: list[Slot] = []


class TrackedBudget(Struct, omit_defaults=True):
    """A budget that is not plain. Every entry in its scope is counted in one of its allowances."""

    id: str  # The ids of its allowances begin with this.
    limit: Limit  # Only what decides its totals, so that editing the rest resets nothing.
    until: float  # It is dropped then, unless a policy has asked for it again.
    counting: str = ""  # Set while its allowances lack what was spent before. It names one round of counting.
    inherits: list[str] = []  # The same budget of teams that were merged into its own, whose grants carry over.
    alerts: tuple[int, int] = (0, 0)  # An hour, and how many alerts it has raised in it.


class Allowance(Record, kw_only=True):
    """One window's total of a tracked budget, for one value of its `each` labels."""

    table = "allowance"
    has_counters = True

    total: WindowTotal = field(default_factory=lambda: WindowTotal("", 0, 0))
    labels: str = ""
    counted: str = ""  # The last round of counting that added to it.

    def counters(self, *, all: bool = False) -> Iterator[CounterField]:
        for position, name in enumerate(("spent", "held"), 1):
            yield self.total, name, ("total", name)
            for at, slot in enumerate(self.total.slots):
                yield slot, name, ("total", "slots", at, position)


class Scope(Record, kw_only=True):
    """The totals of a provider, a team or a key."""

    table = "scope"
    has_counters = True

    totals: list[WindowTotal] = field(default_factory=list, name="tallies")
    latest: float = 0  # the minute of its latest entry
    sessions: int = 0
    paused: bool = False
    tracked: list[TrackedBudget] = []
    moves: int = 0  # How often a rename has taken those away. They keep their ids, so later ones need others.

    def counters(self, *, all: bool = False) -> Iterator[CounterField]:
        for at, total in enumerate(self.totals):
            for name in ("spent", "held"):
                yield total, name, ("tallies", at, name)


class Renames(Record, kw_only=True):
    table = "renames"

    teams: dict[str, str] = {}  # Today's name for each earlier one.


class PublishedBudgets(Record, kw_only=True):
    """The budgets in force and nothing secret, so that commands need no policy file."""

    table = "outline"

    units: dict[str, str] = {}  # by provider
    usd_rates: dict[str, int] = {}
    teams: list[str] = []
    limits: list[Limit] = []
    timezone: str = "UTC"
    renamed: dict[str, str] = {}
    team_labels: dict[str, str] = {}  # Of the teams that have any.
    shadow_teams: list[str] = []
    resources: dict[str, dict[str, str]] = {}  # By provider: each kind that it stores, and the prefix of its ids.

"""What the ledger stores. Stored names are the format: add fields with defaults, and rename only with `field(name=…)`.

Entries are the history and are only ever appended. Records are the present: open holds and running totals.
"""

import hashlib
import random
import time
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

from msgspec import Struct, field

from gateway.billing import Job, SessionKind, SessionToken

ScopeKind = Literal["shared", "provider", "team", "key"]
ALERT_AT = (80, 100)  # In percent of a budget.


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


class Limit(Struct, frozen=True, omit_defaults=True):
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


class Meter(Struct, omit_defaults=True):
    """The clock of a live session."""

    kind: SessionKind
    rate: int = 0  # a minute
    step: int = 0  # seconds that billing rounds up to
    longest: float | None = None  # when the provider itself ends it
    ref: str = ""
    row: str = ""  # its id in the provider's session list, once matched
    room: str = ""
    started: float = 0
    used_until: float = 0
    funded_until: float = 0
    stop: str = ""  # why it must end
    agent: str = ""
    listed_as: str = ""  # the price that its row in the session list last stood for
    offset: int = 0  # what it has cost beyond its present rate times its length
    caught_up_at: float = 0  # when its row last showed more than had been charged
    uncounted: bool = False  # the provider's `max_sessions` leaves it out


class Beat(Struct, omit_defaults=True):
    number: str
    milliseconds: int
    rate: int


class BeatCount(Struct, omit_defaults=True):
    recent: list[str] = []
    first: int = 0
    last: int = 0
    total: int = 0
    rising: bool = True
    charged: int = 0


class Hold(Record, kw_only=True):
    """A charge that is still open in some way. It is deleted once nothing more can happen to it."""

    table = "hold"

    payer: Payer
    operation: str
    unit: str
    amount: int
    parts: list[tuple[float, int]] = []  # the amount by when it falls due, if not all at once
    usd_rate: int = 0
    tokens: int = 0
    state: Literal["held", "uncertain", "job", "live", "permit"] = "held"  # "permit" is a minted token
    at: float = 0
    deadline: float = 0
    owner: str = ""  # the replica that answers for it
    secret: str = ""  # digest of the caller's own secret, by which to know it again
    lacks_secret: bool = field(default=False, name="blind")  # its owner does not have that secret
    raised: int = 0  # its account's `raised` when this was charged
    replay: str = ""
    lease: str = ""
    job: Job | None = None
    meter: Meter | None = None
    beat: Beat | None = None
    beats: BeatCount | None = None
    token: SessionToken | None = field(default=None, name="permit")
    estimated: bool = False  # it stands at what was held until its job gives the real cost
    of_run: bool = False  # `creditgate run` admitted it, so a session must not outlive its gateway
    dormant: bool = False  # it is uncertain, and only an operator can resolve it now

    @property
    def is_watched(self) -> bool:
        return not self.dormant


class Change(Struct, array_like=True):
    """Charges, or refunds if it is negative, up to a moment."""

    until: float
    amount: int


class Period(Struct, array_like=True):
    """An hour or more between two readings of a balance, and what the ledger charged meanwhile."""

    start: float
    end: float
    unshown: int = 0  # earlier charges that its first reading may not have shown
    fell: int = 0
    rose: int = 0
    charged: int = 0
    returned: int = 0


class AccountFunds(Struct, omit_defaults=True):
    """An account's money in one unit."""

    figure: int | None = None  # None while no balance binds
    shown: int | None = None  # the last reading
    pending: int = 0  # calls in flight, and time used by live sessions
    reserved: int = 0  # session time funded but not used yet
    recent: list[Change] = []  # charges and refunds that a reading may not show yet
    raised: int = 0  # all that readings have ever added to the figure
    compared: int | None = None  # the last reading that can be compared with charges
    periods: list[Period] = []  # of the last day
    falls: list[tuple[float, int]] = []  # that the last few minutes' readings showed


class Account(Record, kw_only=True):
    table = "account"
    has_counters = True

    funds: dict[str, AccountFunds] = field(default_factory=dict, name="purses")
    units: list[str] = []  # what it pays in, in order of use
    exempt: list[str] = []  # models that its plan may cover without any balance
    read_at: float = 0
    claimed_at: float = 0
    failed: bool = False  # the last claimed reading never came
    starting: int = 0
    live: int = 0
    sessions_allowed: int | None = field(default=None, name="seats")

    def counters(self, *, all: bool = False) -> Iterator[CounterField]:
        for unit, funds in self.funds.items():
            for name in ("pending", "reserved", *(() if funds.figure is None else ("figure",))):
                yield funds, name, ("purses", unit, name)
            for at in range(0 if all else max(0, len(funds.recent) - 1), len(funds.recent)):
                yield funds.recent[at], "amount", ("purses", unit, "recent", at, 1)
            for at in range(0 if all else max(0, len(funds.periods) - 1), len(funds.periods)):
                yield (
                    funds.periods[at],
                    "charged",
                    ("purses", unit, "periods", at, Period.__struct_fields__.index("charged")),
                )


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

    id: str
    limit: Limit  # Only what decides its totals, so that editing the rest resets nothing.
    until: float  # It is dropped then, unless a policy has asked for it again.
    counting: str = ""  # Set while its allowances lack what was spent before. It names one round of counting.
    inherits: list[str] = []  # The same budget under its team's earlier names, whose grants carry over.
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

    def counters(self, *, all: bool = False) -> Iterator[CounterField]:
        for at, total in enumerate(self.totals):
            for name in ("spent", "held"):
                yield total, name, ("tallies", at, name)


class Renames(Record, kw_only=True):
    table = "renames"

    teams: dict[str, str] = {}  # Today's name for each earlier one.


class Owner(Record, kw_only=True):
    """Leads from a provider's id for something to its hold and its payer."""

    table = "link"

    hold: str
    payer: Payer


class Replay(Record, kw_only=True):
    """The call made under an idempotency key, and its reply once there is one."""

    table = "replay"

    hold: str
    status: int = 0
    content_type: str = ""
    body: bytes = b""


class Room(Record, kw_only=True):
    """Counts starts through the gateway, so that a session list's rows are not charged a second time."""

    table = "room"

    starts: dict[str, tuple[float, float | None]] = {}  # by hold: when it was admitted, and when it ended


class UnattributedSession(Record, kw_only=True):
    """A live session at the provider that no team can be shown to have started."""

    table = "stray"

    provider: str
    account: str
    room: str
    started: float
    rate: int
    unit: str


class Key(Record, kw_only=True):
    table = "key"

    digest: str
    team: str
    name: str = ""
    created: float = 0
    valid_until: float | None = None
    revoked: bool = False
    limits: tuple[Limit, ...] = ()
    labels: str = ""
    replaced: dict[str, float] = {}  # The digests that it had before it was rotated, each with the end of its grace.


class AdminToken(Record, kw_only=True):
    table = "admin_token"

    digest: str
    name: str
    role: str
    team: str = ""  # A lead's.
    created: float = 0
    revoked: bool = False


class Resource(Record, kw_only=True):
    """Which team owns something that a provider stores."""

    table = "resource"

    ref: str  # The provider's id for it.
    team: str  # It is "" if all teams may use it.
    claimed: bool = False  # The call that is to create it has no reply yet.


class Revision(Record, kw_only=True):
    table = "revision"

    number: int = 0
    recent: list[str] = []  # what the last few revisions changed


class LastCommit(Record, kw_only=True):
    """Each commit of one connection replaces this, so one that arrives late finds that it has been overtaken."""

    table = "commit"


class Replica(Record, kw_only=True):
    table = "replica"

    seen_at: float = 0
    since: float = 0  # the start of its present run of heartbeats
    policy: str = ""  # the digest of the policy that it runs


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


class Serving(Record, kw_only=True):
    """Which replica published the budgets."""

    table = "serving"

    replica: str = ""
    fault: str | None = None  # why the last edit of its policy was rejected


class Restore(Record, kw_only=True):
    """Marks a ledger as a backup."""

    table = "restore"

    taken_at: float = 0


class Inquiry(Record, kw_only=True):
    """A quote that the command line asks of whichever gateway is running."""

    table = "inquiry"

    question: bytes
    team: str = ""
    secret: str = ""  # its digest
    answer: bytes = b""
    labels: str = ""


class Refused(Struct, omit_defaults=True):
    id: str
    at: float
    provider: str
    team: str
    operation: str
    reason: str
    message: str
    shadow: bool = False


class Refusals(Record, kw_only=True):
    table = "refusals"

    latest: list[Refused] = []


class Notice(Record, kw_only=True):
    """Something worth an alert. Its id makes it happen once."""

    table = "notice"

    event: str
    text: str
    at: float
    details: dict[str, Any] = {}
    delivered: list[str] = []
    attempts: int = 0
    due: float = 0


class Action(Record, kw_only=True):
    """What an operator did."""

    table = "action"

    at: float
    actor: str
    action: str
    subject: str
    detail: str = ""
    team: str = ""  # The one that it concerns, whose lead may see it.

"""Open charges and live sessions."""

from typing import Literal

from msgspec import Struct, field

from gateway.billing import Job, SessionKind, SessionToken
from gateway.ledger.records.base import Payer, Record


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

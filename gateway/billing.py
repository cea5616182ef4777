"""What a provider says about money. Providers produce these values and the ledger records them."""

from typing import Final, Literal

from msgspec import Struct

# The kinds of live session, as the ledger stores them.
HOSTED: Final = "ended"  # It runs at the provider, where the gateway can end it.
SOCKET: Final = "socket"  # It runs through the gateway.
SELF_HOSTED: Final = "lease"  # It runs on the caller's machine, and shows only as renewals or meter beats.
SessionKind = Literal["ended", "socket", "lease"]


RateSteps = list[tuple[int, dict[str, int]]]  # Rates for a million of each kind, above so many tokens of input.
RateCard = dict[str, RateSteps]  # By tier.


class BalanceReading(Struct, frozen=True):
    amounts: dict[str, int | None]  # What can be spent in each unit, in the order of use. None is no limit.
    identity: str | None = None  # It is the same for every secret of one account.
    binding: bool = True  # If false, no call is refused on this balance.
    exempt: tuple[str, ...] = ()  # The models, or `operation:NAME`, that a plan covers without any balance.
    free_sessions: int | None = None
    max_sessions: int | None = None
    running: int = 0  # What running sessions have used, which `amounts` may not allow for.
    balances: dict[str, int | None] = {}  # The money in the account, where a limit or a freeze makes `amounts` less.


class Job(Struct, frozen=True, omit_defaults=True):
    """Work whose final cost is known only later. The ledger stores it, so its fields keep their names."""

    kind: str
    ref: str  # The provider's id for it.
    detail: str = ""
    prices: dict[str, int] = {}  # By model, as admitted, where the provider picks the model later.
    since: float = 0
    rates: RateCard = {}  # As admitted, where its tokens are known only later.


class JobResult(Struct, frozen=True):
    job: Job
    failed: bool = False
    cost: int | None = None  # None leaves the charge as it is.
    models: tuple[str, ...] = ()  # Those that it may have made.
    tokens: int | None = None


class SessionToken(Struct, frozen=True, omit_defaults=True):
    """A minted token, with which a session may start out of the gateway's sight. The ledger stores it."""

    room: str = ""
    agent: str = ""
    ref: str = ""


class ProviderSession(Struct, frozen=True):
    """A row of a provider's session list."""

    row: str
    operation: str
    started: float | None
    ref: str = ""  # The id that its start reply had, where the list tells.
    basis: str = ""  # Its row in the operation's prices.
    room: str = ""
    agent: str = ""
    ended: bool = False
    self_hosted: bool = False
    cost: int | None = None
    burn_rate: int = 0  # A minute, as the provider gives it.
    rate: int = 0  # A minute, at the gateway's prices.


class SessionState(Struct, frozen=True):
    ended: bool = False
    cost: int | None = None
    seconds: float | None = None


class UsageRow(Struct, frozen=True):
    """A row of a provider's usage history. A refund is negative."""

    at: float
    amount: int
    operation: str
    ref: str = ""
    job: Job | None = None  # The one that it paid for.


class Outcome(Struct, frozen=True, gc=False):
    """What becomes of a hold."""

    kind: Literal["post", "void", "uncertain"]
    note: str = ""
    cost: int | None = None  # None posts what was held.
    job: Job | None = None
    estimated: bool = False  # The real cost could not be read.
    token: SessionToken | None = None
    token_digest: str = ""  # Set if the token can be used as a credential.
    reply: tuple[int, str, bytes] | None = None  # The status, content type and body to keep for replays.
    tokens: int | None = None  # Those that a model read and wrote. None leaves them as they were held.

"""What the steps hand to one another, in the order in which they are made. None of it changes afterwards."""

from msgspec import Struct, structs
from starlette.types import Receive, Scope, Send

from gateway.labels import HEADER, Labels
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Hold, Payer
from gateway.policy.resources import CreateSpec
from gateway.pricing.fields import Fields
from gateway.pricing.output_limits import Edit
from gateway.pricing.quotes import Quote
from gateway.providers.calls import CALL, Call, Intent, Reply
from gateway.refusal import Refusal
from gateway.runtime.resources import Ref
from gateway.runtime.upstream import Route, Upstream
from gateway.transport.body import Body
from gateway.transport.headers import Headers
from gateway.transport.interface import Socket, Transport
from gateway.watchers.balances import CachedAccount

_NO_FIELDS = Fields()


class Request(Struct, frozen=True):
    """A request as it arrived, and the way to whatever serves it."""

    scope: Scope
    receive: Receive
    send: Send
    body: Body
    transport: Transport
    to_own_app: bool  # It goes to the app that the middleware wraps, and not to a provider.
    began: float

    def credential(self, upstream: Upstream) -> bytes:
        return upstream.credentials.find(self.scope["headers"], self.scope["query_string"])

    @property
    def labels(self) -> bytes:
        return b",".join([value for name, value in self.scope["headers"] if name == HEADER])

    async def caller_left(self) -> None:
        """Use it only once the body has been read."""
        while not (await self.receive())["type"].endswith(".disconnect"):
            pass


class Caller(Struct, frozen=True, gc=False):
    credential: str = ""  # As it was presented.
    secret: str = ""  # What the provider is sent.
    secret_digest: str = ""  # Set if the secret is the caller's own.
    has_key: bool = False  # It presented a gateway key, or a token that was minted with one.
    team: str = ""
    key: str = ""
    token_account: str = ""  # The account that pays, if it presented such a token.
    own_labels: str = ""  # Those that came with its key or token.
    labels: Labels = {}  # Those, its team's and the ones that it sent.
    first_team: str = ""  # Its team's first name, for what must stay the same over a rename.

    def __repr__(self) -> str:
        return f"<Caller {self.team}>"  # The default would show the secret.


NOBODY = Caller()


class GuardedCall(Call, frozen=True, kw_only=True):
    """A call as the gateway sees it. A provider's code is shown it only as a `Call`."""

    route: Route
    caller: Caller
    query: bytes = b""
    intent: Intent = CALL
    replay: str = ""  # What names it for replays, if it has an idempotency key.
    request: str = ""  # A digest of its caller, method, path and body, if a budget needs one.
    creates: tuple[tuple[str, CreateSpec], ...] = ()  # Under `isolate`, the kinds of thing that its team will own.
    chosen: tuple[Ref, ...] = ()  # The ids that it picked for them, and that were found to be free.

    @property
    def is_isolated(self) -> bool:
        return self.route.resources is not None and self.caller.has_key

    @property
    def is_free(self) -> bool:
        return not self.route.priced or self.intent.kind == "free"

    @property
    def swaps_secret(self) -> bool:
        return self.caller.has_key and bool(self.route.upstream.secret)

    def secrets_to_hide(self, status: int) -> list[bytes]:
        """A caller's own secret is no secret from it, but error replies end up in its logs."""
        upstream = self.route.upstream
        if self.secret == self.caller.credential:
            return upstream.credentials.forms_of(self.secret) if status >= 400 else []
        return upstream.secret_forms

    def is_never_refused(self, limits: Limits) -> bool:
        """Shadow mode only watches, and a beat reports time that is already used."""
        return not self.is_quote and (limits.only_watches or self.intent.kind == "beat")

    def without_fields(self) -> "GuardedCall":
        return structs.replace(self, fields=_NO_FIELDS) if self.route.priced else self


class Priced(Struct, frozen=True):
    """Who would pay for a call, and the most that it can cost."""

    payer: Payer
    limits: Limits
    account: CachedAccount
    account_secret: str  # It reads the account's balance, and is "" if none is at hand.
    quotes: dict[str, Quote]  # By unit.


class Charge(Struct, frozen=True, gc=False):
    """What the caller and the log are told of a call's cost."""

    id: str
    amount: int
    unit: str
    available: int | None  # Under the tightest limit, before this call.
    would_refuse: str = ""  # The reason that shadow mode overlooked.
    estimated: bool = False
    output_limit: int | None = None  # The one that the gateway added or lowered.
    above_hold: int = 0


class Admitted(Struct, frozen=True):
    hold: Hold
    quote: Quote
    charge: Charge  # As it stands until the call is settled.
    edits: list[Edit] = []  # What must change in the request for the hold to be a bound, and for its usage to come.
    repeat: bool = False  # The hold is that of an earlier, uncertain call with the same idempotency key.


class Forwarded(Struct, frozen=True):
    """How a call went. The end of its reply is kept back, so that a caller never sees it ahead of the ledger."""

    reply: Reply | None
    attempts: int = 1
    may_have_arrived: bool = False  # An attempt that got no reply may have been carried out.
    waited: float = 0  # The seconds spent on the provider.
    failure: Refusal | None = None  # Why there is no reply, or only part of one.
    unsent_headers: Headers | None = None
    unsent_body: bytes = b""
    breaks_off: bool = False
    socket: Socket | None = None


class Decision(Struct, frozen=True):
    """What became of a request, for the log and the metrics."""

    call: GuardedCall
    status: int
    reason: str = ""
    id: str = ""
    charge: Charge | None = None
    attempts: int = 0
    waited: float = 0

    @property
    def kind(self) -> str:
        if self.attempts:
            return "failed" if self.reason else "forwarded"
        return "refused" if self.status >= 400 else "answered"

"""What an adapter is shown of a call, and what it can say about it."""

from collections.abc import Callable
from typing import Any, Literal

from msgspec import Struct

from gateway.ledger.records import Meter, Permit
from gateway.policy.fields import Fields
from gateway.policy.schema import Cost

Headers = list[tuple[bytes, bytes]]
PriceTable = dict[str, dict[str, Cost]]  # by unit, then operation
PriceOf = Callable[[str], Cost | None]  # today's price of an operation

NO_FIELDS = Fields()


class Request(Struct):
    method: str
    path: str
    query: bytes
    headers: Headers
    operation: str  # "" for a route that the policy does not list
    ids: tuple[str, ...]  # the segments that stood for {name} in the route
    websocket: bool = False
    fields: Fields = NO_FIELDS
    size: int = 0
    is_quote: bool = False  # it is only asked about, so it need not name an owner
    checksum: int = 0  # of a priced call's body
    plain_path: str = ""  # decoded and in lower case, to tell an operation's routes apart

    def header(self, name: bytes) -> bytes:
        for other, value in self.headers:
            if other == name:
                return value
        return b""


class Reply(Struct):
    status: int
    headers: Headers
    document: Any = None  # the JSON body, if it was small enough to keep
    usage: dict[str, Any] = {}  # token counts, from the body or the last events of a stream
    complete: bool = True
    error: Any = None  # the JSON of a 2xx reply, or of its event, if that is an error with no output before it

    def header(self, name: bytes) -> str:
        for other, value in self.headers:
            if other.lower() == name:
                return value.decode("latin-1")
        return ""


class Intent(Struct, frozen=True):
    """What a request would do, where its route alone does not tell."""

    # start: opens a metered session. renewal: pays for one more minute. beat: reports time already used.
    # permit: mints a token for a session. gate: must be able to pay for a session, but starts none.
    kind: Literal["call", "free", "start", "renewal", "beat", "permit", "gate"] = "call"
    operation: str = ""
    meter: Meter | None = None
    session: str = ""  # the session that it renews, reads or ends
    beat: tuple[str, int] = ("", 0)  # number and milliseconds
    permit: Permit | None = None  # what a mint asks for
    includes: str = ""  # another operation that it carries out too
    takes_token: bool = False  # its credential may be a token that cannot read the balance


class SessionState(Struct, frozen=True):
    """A provider's word on one session."""

    ended: bool = False
    cost: int | None = None
    seconds: float | None = None


class Charge(Struct, frozen=True):
    """A row of a provider's usage history. A refund is negative."""

    at: float
    amount: int
    operation: str
    ref: str = ""

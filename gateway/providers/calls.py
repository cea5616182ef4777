"""What a provider's code is shown of a call and its reply, and what it can say that the call would do."""

from collections.abc import Callable
from typing import Any, Literal

from msgspec import Struct

from gateway.billing import SOCKET, SessionKind, SessionToken
from gateway.policy.costs import Cost
from gateway.pricing.fields import Fields
from gateway.pricing.reply_details import Details

PriceTable = dict[str, dict[str, Cost]]  # By unit, and then by operation.
PriceOf = Callable[[str], Cost | None]  # Today's price of an operation.


class Call(Struct, frozen=True):
    method: str
    path: str  # Decoded and in lower case, to tell an operation's routes apart.
    headers: list[tuple[bytes, bytes]]
    operation: str  # It is "" for a route that the policy does not list.
    ids: tuple[str, ...] = ()  # What stood for each {name} in the route.
    secret: str = ""  # The one that pays.
    is_websocket: bool = False
    is_quote: bool = False  # It is only asked about, so it need not name an owner.
    at: float = 0  # When it arrived.
    fields: Fields = Fields()  # They are let go once the call is priced.
    size: int = 0
    checksum: int = 0  # Of its body.
    number: int = 0  # No two calls in a process have the same.

    def header(self, name: bytes) -> bytes:
        return next((value for other, value in self.headers if other == name), b"")

    def __repr__(self) -> str:
        return f"<Call {self.operation}>"  # The default would show the secret.


class Reply(Struct, frozen=True):
    status: int
    headers: list[tuple[bytes, bytes]]
    document: Any = None  # The JSON body. Of a large one, only the fields that bear on its cost.
    usage: dict[str, Any] = {}  # Token counts, from the body or the events of a whole stream.
    details: Details = Details()
    error: Any = None  # The JSON of a 2xx reply, or of its event, if that is an error with no output before it.
    body: bytes | None = None  # The decoded body, if it is whole and small.
    complete: bool = True

    def header(self, name: bytes) -> str:
        return next((value.decode("latin-1") for other, value in self.headers if other.lower() == name), "")


class NewSession(Struct, frozen=True):
    kind: SessionKind
    step: int = 0  # The seconds that billing rounds up to.
    longest: float | None = None  # After this many seconds the provider ends it.
    room: str = ""
    agent: str = ""


class SessionId(Struct, frozen=True):
    operation: str  # The one that started it.
    ref: str  # Its id from the reply to its start, or "".
    row: str  # Its id in the provider's session list, or "".


class Intent(Struct, frozen=True):
    """What a call would do, where its route alone does not tell.

    call     It is billed once.
    free     It reads or ends the session `session_id`.
    start    It opens a metered session.
    renewal  It pays for one more minute of a self-hosted session.
    beat     It reports time that a self-hosted session has already used.
    mint     It makes a token with which a session can start.
    check    It starts nothing, but must be able to pay for a session.
    """

    kind: Literal["call", "free", "start", "renewal", "beat", "mint", "check"] = "call"
    operation: str = ""  # Set where that is not the route's.
    session: NewSession | None = None
    session_id: str = ""
    beat: tuple[str, int] = ("", 0)  # Its number and its milliseconds.
    token: SessionToken | None = None
    includes: dict[str, str] = {}  # Other operations that it carries out too, with the words for each.
    takes_token: bool = False  # Its credential may be a minted token, which cannot read the balance.


CALL = Intent()


def plain_intent(call: Call) -> Intent:
    """A WebSocket is a session for as long as it is open. Anything else is billed once."""
    return Intent("start", session=NewSession(SOCKET)) if call.is_websocket else CALL

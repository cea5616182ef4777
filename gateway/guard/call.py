"""One request on its way through the gateway."""

from msgspec import Struct

from gateway.guard.rules import Place
from gateway.ledger.records import Hold
from gateway.policy.pricing import Quote
from gateway.policy.schema import Cost
from gateway.providers.adapter import CALL
from gateway.providers.exchange import Intent, Reply, Request


class Call(Struct):
    place: Place
    request: Request
    began: float
    # Who makes it:
    credential: str = ""  # as presented
    secret: str = ""  # what the provider is sent
    secret_digest: str = ""
    keyed: bool = False
    team: str = ""
    key: str = ""
    account: str = ""
    ignores_balance: bool = False  # a quote for which there is no secret to read the balance with
    # What it costs:
    intent: Intent = CALL
    cost: Cost | None = None
    quote: Quote | None = None
    unit: str = ""
    hold: Hold | None = None
    repeat: bool = False  # the hold is that of an earlier, uncertain call with the same idempotency key
    unrecorded: bool = False  # forwarded while the ledger was away
    charged: int = 0
    estimated: bool = False
    remaining: int | None = None
    overlooked: str = ""  # what shadow mode would have refused it for
    # How it went:
    attempts: int = 0
    doubtful: bool = False  # an earlier attempt may have been carried out
    waited: float = 0  # on the provider
    status: int = 0
    reason: str = ""
    id: str = ""

    def __repr__(self) -> str:
        return f"<Call {self.request.operation}>"  # never the secrets


class Answer(Exception):
    """A reply that is known without forwarding the call: one replayed, remembered, or made for this caller."""

    def __init__(self, reason: str, reply: Reply, body: bytes) -> None:
        self.reason = reason
        self.reply = reply
        self.body = body

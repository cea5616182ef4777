"""Keys, admin tokens, and who owns what a provider stores."""

from gateway.ledger.records.base import Record
from gateway.ledger.records.budgets import Limit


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


class Revision(Record, kw_only=True):
    table = "revision"

    number: int = 0
    recent: list[str] = []  # what the last few revisions changed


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

"""What replicas tell each other and their operators."""

from typing import Any

from msgspec import Struct

from gateway.ledger.records.base import Record


class LastCommit(Record, kw_only=True):
    """Each commit of one connection replaces this, so one that arrives late finds that it has been overtaken."""

    table = "commit"


class Replica(Record, kw_only=True):
    table = "replica"

    seen_at: float = 0
    since: float = 0  # the start of its present run of heartbeats
    policy: str = ""  # the digest of the policy that it runs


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

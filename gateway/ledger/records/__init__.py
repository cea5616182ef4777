"""What the ledger stores. Stored names are the format: add fields with defaults, and rename only with `field(name=…)`.

Entries are the history and are only ever appended. Records are the present: open holds and running totals.
"""

from gateway.ledger.records.access import AdminToken, Key, Resource, Revision
from gateway.ledger.records.accounts import Account, AccountFunds, Change, Period
from gateway.ledger.records.base import Entry, Payer, Record, digest, new_id
from gateway.ledger.records.budgets import (
    ALERT_AT,
    Allowance,
    Limit,
    PublishedBudgets,
    Renames,
    Scope,
    ScopeKind,
    Slot,
    TrackedBudget,
    WindowTotal,
)
from gateway.ledger.records.holds import Beat, BeatCount, Hold, Meter, Owner, Replay, Room, UnattributedSession
from gateway.ledger.records.running import (
    Action,
    Inquiry,
    LastCommit,
    Notice,
    Refusals,
    Refused,
    Replica,
    Restore,
    Serving,
)

__all__ = [
    "ALERT_AT",
    "Account",
    "AccountFunds",
    "Action",
    "AdminToken",
    "Allowance",
    "Beat",
    "BeatCount",
    "Change",
    "Entry",
    "Hold",
    "Inquiry",
    "Key",
    "LastCommit",
    "Limit",
    "Meter",
    "Notice",
    "Owner",
    "Payer",
    "Period",
    "PublishedBudgets",
    "Record",
    "Refusals",
    "Refused",
    "Renames",
    "Replay",
    "Replica",
    "Resource",
    "Restore",
    "Revision",
    "Room",
    "Scope",
    "ScopeKind",
    "Serving",
    "Slot",
    "TrackedBudget",
    "UnattributedSession",
    "WindowTotal",
    "digest",
    "new_id",
]  # fmt: skip

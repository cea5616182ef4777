"""The story of one call."""

from itertools import takewhile

from gateway import labels
from gateway.admin.overview import Json, refusals
from gateway.clock import timestamp
from gateway.ledger.records import Hold
from gateway.ledger.scopes import is_of
from gateway.ledger.settlement import ESTIMATED
from gateway.ledger.transaction import Transaction
from gateway.money import as_number


def explain(tx: Transaction, id: str, only_team: str | None = None) -> Json:
    entries = tx.history(id) if id.isalnum() else []
    entries = entries if entries and is_of(tx, entries[0].team, only_team) else []
    refused = next((refusal for refusal in refusals(tx, only_team) if refusal["id"] == id), None)
    if not entries:
        if refused:
            return refused | {"state": "refused", "entries": []}
        raise LookupError(
            f"no call has the id {id!r}; pruned calls are not kept, "
            "and of refusals only the latest 200, which take a second to appear"
        )
    hold, first = tx.get(Hold, id), entries[0]
    last_note = next((entry.note for entry in reversed(entries) if entry.note), "")
    closed = {"void": "voided", "refund": "refunded"}.get(entries[-1].kind, "posted")
    return {
        "id": id,
        "at": timestamp(int(first.written)),
        "provider": first.provider,
        "account": first.account,
        "team": first.team or None,
        "key": first.key or None,
        "operation": first.operation,
        "state": hold.state if hold else closed,
        "quoted": as_number(sum(e.held for e in takewhile(lambda e: e.kind == "hold", entries))),
        "held": as_number(sum(entry.held for entry in entries)),
        "spent": as_number(sum(entry.spent for entry in entries)),
        "unit": first.unit,
        **({"labels": labels.decode(first.labels)} if first.labels else {}),
        **({"tokens": tokens} if (tokens := sum(entry.tokens for entry in entries)) else {}),
        **({"estimated": True} if last_note.endswith(ESTIMATED) else {}),
        "entries": [
            {
                "at": timestamp(int(e.written)),
                "kind": e.kind,
                "held": as_number(e.held),
                "spent": as_number(e.spent),
                "note": e.note,
            }
            for e in entries
        ],
    }

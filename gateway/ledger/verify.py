"""Checking a ledger against itself, and copying it."""

from collections import Counter
from itertools import islice

from msgspec import structs

from gateway.billing import SELF_HOSTED
from gateway.ledger.budgets import recount, scope_ids
from gateway.ledger.rates import held_ahead
from gateway.ledger.records import Account, Hold, Scope, TotalUsage, Usage
from gateway.ledger.restores import mark_backup
from gateway.ledger.session_counts import counted_in
from gateway.ledger.stores.base import Store, StoreError
from gateway.ledger.transaction import Transaction, transaction
from gateway.money import ONE, format_amount

_PAGE = 5000


def verify(tx: Transaction) -> list[str]:
    """Every way in which the running totals differ from the entries. Empty for a sound ledger."""
    holds = tx.scan(Hold)
    return [*_total_faults(tx), *_entry_faults(tx, holds), *_account_faults(tx, holds)]


def _total_faults(tx: Transaction) -> list[str]:
    faults = []
    for scope in tx.scan(Scope):
        for total in scope.totals:
            summed = structs.replace(total, spent=0, held=0)
            recount(tx, scope.id, summed)
            for name, kept, due in (("spent", total.spent, summed.spent), ("held", total.held, summed.held)):
                if kept != due:
                    faults.append(_differs(f"{scope.id}: {name} {total.unit}", kept // ONE, due // ONE))
    return faults


def _entry_faults(tx: Transaction, holds: list[Hold]) -> list[str]:
    held: Counter[str] = Counter()
    spent: Counter[tuple[str, str, str]] = Counter()
    scopes: set[str] = set()
    faults = []
    for entry in tx.store.entries():
        scopes.update(scope_ids(entry))
        spent[entry.provider, entry.team, entry.unit] += entry.spent
        held[entry.hold] += entry.held
        if held[entry.hold] < 0:
            faults.append(f"hold {entry.hold} was resolved more than once")
        if not held[entry.hold]:
            del held[entry.hold]
    faults += [f"the totals of {id} are missing" for id in sorted(scopes) if tx.get(Scope, id) is None]
    due = {hold.id: amount for hold in holds if (amount := _held_by(hold))}
    faults += [_differs(f"hold {id}", due.get(id, 0), held[id]) for id in {*due, *held} if due.get(id, 0) != held[id]]
    for kind in (Usage, TotalUsage):
        reported: Counter[tuple[str, str, str]] = Counter()
        for usage in tx.scan(kind):
            reported[usage.payer.provider, usage.payer.team, usage.unit] += usage.spent
        faults += [
            _differs(f"{kind.table} of {' '.join(filter(None, group))}", reported[group], spent[group])
            for group in {*spent, *reported}
            if reported[group] != spent[group]
        ]
    return faults


def _held_by(hold: Hold) -> int:
    return hold.amount if hold.state == "held" else held_ahead(hold.meter) if hold.state == "live" and hold.meter else 0


def _account_faults(tx: Transaction, holds: list[Hold]) -> list[str]:
    committed: Counter[tuple[str, str]] = Counter()
    open_sessions: Counter[str] = Counter()
    for hold in holds:
        used = hold.amount if hold.state == "live" and hold.meter and hold.meter.kind != SELF_HOSTED else 0
        committed[hold.payer.account, hold.unit] += _held_by(hold) + used
        if hold.meter and (hold.state == "live" or (hold.state == "held" and not hold.lease)):
            open_sessions.update(counted_in(hold))
    kept = {
        (account.id, unit): funds.pending + funds.reserved
        for account in tx.scan(Account)
        for unit, funds in account.funds.items()
    }
    faults = [
        _differs(f"account {id}: committed {unit}", kept.get((id, unit), 0), committed[id, unit])
        for id, unit in sorted({*kept, *committed})
        if kept.get((id, unit), 0) != committed[id, unit]
    ]
    return faults + [
        f"{scope.id} counts {scope.sessions} sessions, but {open_sessions[scope.id]} are open"
        for scope in tx.scan(Scope)
        if scope.sessions != open_sessions[scope.id]
    ]


def _differs(what: str, kept: int, due: int) -> str:
    return f"{what} stands at {format_amount(kept)}, but should be {format_amount(due)}"


def copy(source: Store, target: Store, *, as_backup: bool = False) -> int:
    """Copy one moment of a ledger into an empty one, all or nothing. Returns the number of entries."""
    count = 0
    with transaction(source, write=False) as original, transaction(target, write=True) as copied:
        if any(target.query(f"SELECT 1 FROM creditgate_{table} LIMIT 1") for table in ("records", "entries")):
            raise StoreError(f"{target.name} already holds a ledger; copy into an empty one")
        select = f"SELECT key, expires, data FROM creditgate_records WHERE key > ? ORDER BY key LIMIT {_PAGE}"
        last = ""
        while rows := source.query(select, last):
            last = rows[-1][0]
            # Without their heartbeats, the source's gateways count as gone, and their holds are recovered at once.
            target.write([row for row in rows if not row[0].startswith("replica/")], [], [])
        entries = source.entries()
        while page := list(islice(entries, _PAGE)):
            target.write([], [], page)
            count += len(page)
        if as_backup:
            mark_backup(copied, original.now)
    return count

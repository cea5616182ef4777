"""Checking a ledger against itself, and copying it."""

from collections import Counter
from itertools import islice

from msgspec import structs

from gateway import labels
from gateway.billing import SELF_HOSTED
from gateway.ledger.allowances import first_counted
from gateway.ledger.differences import differences
from gateway.ledger.plain_totals import recount
from gateway.ledger.rates import held_ahead
from gateway.ledger.records import Account, Hold, Scope
from gateway.ledger.restores import mark_backup
from gateway.ledger.scopes import scope_ids
from gateway.ledger.session_counts import counted_in, is_open_session
from gateway.ledger.stores import usage
from gateway.ledger.stores.base import Store, StoreError
from gateway.ledger.transaction import Transaction, transaction
from gateway.ledger.windows import FOREVER
from gateway.money import ONE, format_amount

_PAGE = 5000


def verify(tx: Transaction) -> list[str]:
    """Every way in which the running totals differ from the entries. Empty for a sound ledger."""
    holds = tx.scan(Hold)
    return [*_total_faults(tx), *_allowance_faults(tx), *_entry_faults(tx, holds), *_account_faults(tx, holds)]


def _total_faults(tx: Transaction) -> list[str]:
    faults, pruned_before = [], usage.pruned_before(tx.store)
    for scope in tx.scan(Scope):
        for total in scope.totals:
            is_short = total.start % usage.QUARTER or total.end % usage.QUARTER
            # Sums by the minute are kept only for a while, and a window that has ended no longer limits anything.
            if total.uncounted or (total.end <= tx.now and (is_short or total.start < pruned_before)):
                continue
            summed = structs.replace(total, spent=0, held=0)
            recount(tx, scope.id, summed)
            for name, kept, due in (("spent", total.spent, summed.spent), ("held", total.held, summed.held)):
                if kept != due:
                    faults.append(_differs(f"{scope.id}: {name} {total.unit}", kept // ONE, due // ONE))
    return faults


def _allowance_faults(tx: Transaction) -> list[str]:
    faults, pruned_before = [], usage.pruned_before(tx.store)
    for tracked in (tracked for scope in tx.scan(Scope) for tracked in scope.tracked):
        kept = tracked.limit
        needs_entries = kept.rolling or kept.per == "minute" or "request" in kept.label_names
        if tracked.counting or (needs_entries and first_counted(kept, tx.now) < pruned_before):
            continue
        for own in differences(tx, tracked):
            whose = f"{kept.scope_id} {labels.describe(labels.decode(own.value))}".strip()
            lacks = f"{format_amount(own.lacks.spent // ONE)} spent and {format_amount(own.lacks.held // ONE)} held"
            faults.append(f"{whose}: an allowance in {kept.unit} lacks {lacks}")
    return faults


def _entry_faults(tx: Transaction, holds: list[Hold]) -> list[str]:
    held: Counter[str] = Counter()
    spent: Counter[tuple[str, str, str]] = Counter()
    scopes: set[str] = set()
    faults = []
    for entry in tx.store.entries():
        scopes.update(scope_ids(tx, entry))
        spent[entry.provider, entry.team, entry.unit] += entry.spent
        held[entry.hold] += entry.held
        if held[entry.hold] < 0:
            faults.append(f"hold {entry.hold} was resolved more than once")
        if not held[entry.hold]:
            del held[entry.hold]
    faults += [f"the totals of {id} are missing" for id in sorted(scopes) if tx.get(Scope, id) is None]
    due = {hold.id: amount for hold in holds if (amount := _held_by(hold))}
    faults += [_differs(f"hold {id}", due.get(id, 0), held[id]) for id in {*due, *held} if due.get(id, 0) != held[id]]
    for entry in usage.folded(tx.store):
        spent[entry.provider, entry.team, entry.unit] += entry.spent
    return faults + _usage_faults(tx, spent)


def _usage_faults(tx: Transaction, spent: Counter[tuple[str, str, str]]) -> list[str]:
    faults, last = [], FOREVER - FOREVER % usage.QUARTER
    kinds = {"usage": ("team",), "total": ("team",), "all usage": (), "labelled usage": ("team", f"{usage.LABEL}model")}
    for name, by in kinds.items():
        until = FOREVER if name == "total" else last
        kept: Counter[tuple[str, str, str]] = Counter()
        due: Counter[tuple[str, str, str]] = Counter()
        for row in usage.sums(tx.store, 0, until, by):
            kept[row.provider, row.team, row.unit] += row.spent
        for (provider, team, unit), amount in spent.items():
            due[provider, team if by else "", unit] += amount
        faults += [
            _differs(f"{name} of {' '.join(filter(None, group))}", kept[group], due[group])
            for group in {*due, *kept}
            if kept[group] != due[group]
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
        if is_open_session(hold):
            open_sessions.update(counted_in(tx, hold))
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
        select = f"SELECT key, expires, data, watched FROM creditgate_records WHERE key > ? ORDER BY key LIMIT {_PAGE}"
        last = ""
        while rows := source.query(select, last):
            last = rows[-1][0]
            # Without their heartbeats, the source's gateways count as gone, and their holds are recovered at once.
            target.write([row for row in rows if not row[0].startswith("replica/")], [], [])
        entries = source.entries()
        while page := list(islice(entries, _PAGE)):
            target.write([], [], page)
            count += len(page)
        usage.copy_folded(source, target)
        if as_backup:
            mark_backup(copied, original.now)
    while usage.roll_up(target, original.now):
        pass
    return count

"""Carries a team's spend, grants, pause and sessions over to its new name. Its entries stay as they were written."""

from collections import Counter

from msgspec import structs

from gateway.ledger.allowances import definition
from gateway.ledger.plain_totals import blank_of, same_total
from gateway.ledger.records import Renames, Scope, TrackedBudget, new_id
from gateway.ledger.scopes import SHARED, renamed
from gateway.ledger.session_counts import counted_in, is_open_session
from gateway.ledger.transaction import Transaction


def rename_teams(tx: Transaction, wanted: dict[str, str], providers: list[str], *, keep_others: bool) -> None:
    """`keep_others` leaves in place the renames that another replica's policy may still need."""
    if keep_others:
        others = {old: wanted.get(new, new) for old, new in renamed(tx).items() if old not in wanted.values()}
        wanted = others | wanted
    if renamed(tx) != wanted:
        _rename(tx, wanted, providers)


def _rename(tx: Transaction, wanted: dict[str, str], providers: list[str]) -> None:
    renames, changed = tx.ensure(Renames, "teams"), dict[str, Scope]()
    for name in sorted({*renames.teams, *wanted}):
        before, after = renames.teams.get(name, name), wanted.get(name, name)
        if before != after:
            source, target = tx.ensure(Scope, f"team:{before}"), tx.ensure(Scope, f"team:{after}")
            changed |= {source.id: source, target.id: target}
            target.latest, target.paused = max(target.latest, source.latest), target.paused or source.paused
            if wanted.get(before) == after:
                _move_totals(source, target)
    renames.teams = wanted
    tx.put(renames)
    sessions = Counter(id for hold in tx.watched_holds() if is_open_session(hold) for id in counted_in(tx, hold))
    for scope in changed.values():
        scope.totals, scope.sessions = [blank_of(total) for total in scope.totals], sessions[scope.id]
        scope.paused &= scope.id.partition(":")[2] not in wanted
        _count_again(tx, scope, scope.tracked)
    for scope in (tx.ensure(Scope, id) for id in (SHARED, *(f"provider:{name}" for name in providers))):
        if by_team := [tracked for tracked in scope.tracked if "team" in tracked.limit.label_names]:
            _count_again(tx, scope, by_team)


def _move_totals(source: Scope, target: Scope) -> None:
    for total in source.totals:
        if own := same_total(target, total):
            own.granted += total.granted
        else:
            target.totals.append(total)
    for tracked in source.tracked:
        id, kept = definition(
            structs.replace(tracked.limit, name=target.id.partition(":")[2]), tracked.limit.unit or ""
        )
        if not any(other.id == id for other in target.tracked):
            target.tracked.append(TrackedBudget(id, kept, tracked.until))
        next(other for other in target.tracked if other.id == id).inherits += [tracked.id, *tracked.inherits]
    source.totals, source.tracked = [], []


def _count_again(tx: Transaction, scope: Scope, budgets: list[TrackedBudget]) -> None:
    for tracked in budgets:
        tracked.counting = new_id()
    tx.put(scope)

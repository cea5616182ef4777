"""Carries a team's spend, grants, pause and sessions over to its new name. Its entries stay as they were written."""

from collections import Counter

from msgspec import structs

from gateway.ledger.plain_totals import blank_of, same_total
from gateway.ledger.records import Renames, Scope, TrackedBudget, new_id
from gateway.ledger.scopes import SHARED, renamed
from gateway.ledger.session_counts import counted_in, is_open_session
from gateway.ledger.tracking import find
from gateway.ledger.transaction import Transaction


def rename_teams(tx: Transaction, wanted: dict[str, str], providers: list[str], *, keep_others: bool) -> None:
    """`keep_others` leaves in place the renames that another replica's policy may still need."""
    if keep_others:
        others = {old: wanted.get(new, new) for old, new in renamed(tx).items() if old not in wanted.values()}
        wanted = others | wanted
    if renamed(tx) != wanted:
        _rename(tx, wanted, providers)


def _rename(tx: Transaction, wanted: dict[str, str], providers: list[str]) -> None:
    renames = tx.ensure(Renames, "teams")
    pairs = {(renames.teams.get(name, name), wanted.get(name, name)) for name in {*renames.teams, *wanted}}
    moves = sorted((before, after) for before, after in pairs if before != after)
    changed = {name: tx.ensure(Scope, f"team:{name}") for move in moves for name in move}
    whole = _still_whole(moves, changed, wanted)
    for before, after in moves:
        source, target = changed[before], changed[after]
        target.latest, target.paused = max(target.latest, source.latest), target.paused or source.paused
        if wanted.get(before) == after:
            _move_totals(source, target)
    renames.teams = wanted
    tx.put(renames)
    sessions = Counter(id for hold in tx.watched_holds() if is_open_session(hold) for id in counted_in(tx, hold))
    for name, scope in changed.items():
        scope.totals, scope.sessions = [blank_of(total) for total in scope.totals], sessions[scope.id]
        scope.paused &= name not in wanted
        _count_again(tx, scope, [tracked for tracked in scope.tracked if tracked.id not in whole])
    for scope in (tx.ensure(Scope, id) for id in (SHARED, *(f"provider:{name}" for name in providers))):
        if by_team := [tracked for tracked in scope.tracked if "team" in tracked.limit.label_names]:
            _count_again(tx, scope, by_team)


def _still_whole(moves: list[tuple[str, str]], scopes: dict[str, Scope], wanted: dict[str, str]) -> set[str]:
    """The ids of the tracked budgets whose team only gets a new name, and neither gains nor loses any spend.

    They are not counted again, which for a budget with very many allowances would hold up its calls.
    """
    with_spend = [(before, after) for before, after in moves if scopes[before].latest]
    mentions = Counter(name for move in with_spend for name in move)
    return {
        tracked.id
        for before, after in with_spend
        if wanted.get(before) == after and not scopes[after].latest and mentions[before] == mentions[after] == 1
        for tracked in scopes[before].tracked
        if "team" not in tracked.limit.label_names
    }


def _move_totals(source: Scope, target: Scope) -> None:
    for total in source.totals:
        if own := same_total(target, total):
            own.granted += total.granted
        else:
            target.totals.append(total)
    for tracked in source.tracked:
        tracked.limit = structs.replace(tracked.limit, name=target.id.partition(":")[2])
        if same := find(target, tracked.limit):
            same.inherits += [tracked.id, *tracked.inherits]
        else:
            target.tracked.append(tracked)
    source.moves += bool(source.tracked)
    source.totals, source.tracked = [], []


def _count_again(tx: Transaction, scope: Scope, budgets: list[TrackedBudget]) -> None:
    for tracked in budgets:
        tracked.counting = new_id()
    tx.put(scope)

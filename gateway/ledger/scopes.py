"""Whose totals a charge counts in. A renamed team's charges count under today's name, even the older ones."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from msgspec import structs

from gateway.ledger.keys import FROM_POLICY
from gateway.ledger.records import Entry, Key, Limit, Payer, Renames, Scope
from gateway.ledger.transaction import Transaction

SHARED = "shared:all"  # The budgets at the top of the policy, across teams.


def renamed(tx: Transaction) -> Mapping[str, str]:
    return tx.ensure(Renames, "teams").teams


def team_scope(tx: Transaction, team: str) -> Scope:
    return tx.ensure(Scope, f"team:{renamed(tx).get(team, team)}")


def scope_of(tx: Transaction, limit: Limit) -> tuple[Scope, Limit]:
    """A budget's scope, and the budget under today's name. A replica's policy may still have a team's earlier one."""
    if limit.scope == "team" and (today := renamed(tx).get(limit.name)):
        limit = structs.replace(limit, name=today)
    return tx.ensure(Scope, limit.scope_id), limit


def is_of(tx: Transaction, team: str, only_team: str | None) -> bool:
    """Whether a team, under any of its names, is the one asked for. None asks for all."""
    return only_team is None or renamed(tx).get(team, team) == renamed(tx).get(only_team, only_team)


def names_of(tx: Transaction, team: str) -> list[str]:
    """Today's name and every earlier one."""
    today = renamed(tx).get(team, team)
    return [today, *(old for old, new in renamed(tx).items() if new == today)]


def scope_ids(tx: Transaction, payer: Payer | Entry) -> tuple[str, ...]:
    return ids_for(payer.provider, renamed(tx).get(payer.team, payer.team), payer.key)


@lru_cache(maxsize=16384)
def ids_for(provider: str, team: str, key: str) -> tuple[str, ...]:
    ids = f"provider:{provider}", f"team:{team}", f"key:{key}"
    return ids[:1] if not team else ids if key and not key.startswith(FROM_POLICY) else ids[:2]


def columns_of(tx: Transaction, scope_id: str) -> dict[str, Sequence[str]]:
    """The values that the columns of a scope's entries have."""
    kind, _, name = scope_id.partition(":")
    if kind == "team":
        return {"team": names_of(tx, name)}
    if kind == "key" and (key := tx.get(Key, name)):
        return {"key": [name], "team": names_of(tx, key.team)}  # The sums are indexed by team.
    return {} if scope_id == SHARED else {kind: [name]}


def unsaved_entries(tx: Transaction, scope_id: str) -> list[Entry]:
    return [entry for entry in tx.entries if scope_id == SHARED or scope_id in scope_ids(tx, entry)]

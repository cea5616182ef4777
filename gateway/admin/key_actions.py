"""Creates, rotates and revokes gateway keys."""

from gateway import labels
from gateway.admin.actions import record_action, require_team
from gateway.ledger import keys
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Key, PublishedBudgets, digest
from gateway.ledger.scopes import is_of
from gateway.ledger.transaction import Transaction
from gateway.money import CALLS, TOKENS, USD
from gateway.policy.schema import Budget
from gateway.policy.suggestions import suggestion
from gateway.runtime.compiled_policy import as_limit

_MOST_REPLACED = 10


def create_key(
    tx: Transaction,
    actor: str,
    team: str,
    name: str,
    lifetime: float | None,
    key_budgets: list[Budget],
    published: PublishedBudgets | None = None,
    own_labels: labels.Labels | None = None,
) -> tuple[Key, str]:
    """`published` is that of a policy which may not have been served yet."""
    if lifetime is not None and lifetime <= 0:
        raise ValueError("a key must last longer than zero")
    if published is None:
        team = require_team(tx, team)
    elif team not in published.teams:
        raise LookupError(f"the policy has no team {team!r}{suggestion(team, published.teams)}")
    published = published or published_budgets(tx)
    if not (name + team).isprintable() or len(name) > 100:
        raise ValueError("a key's name is at most 100 printable characters")
    for budget in key_budgets if published.units else ():
        _check_key_budget(budget, published)
    id, secret = keys.new_key()
    limits = tuple(as_limit("key", id, budget, published.timezone) for budget in key_budgets)
    valid_until = None if lifetime is None else tx.now + lifetime
    key = Key(
        id=id, digest=digest(secret), team=team, name=name, created=tx.now, valid_until=valid_until, limits=limits
    )
    key.labels = labels.encode(own_labels or {})
    keys.save(tx, key)
    record_action(tx, actor, "create key", id, f"for team {team}", team)
    return key, secret


def _check_key_budget(budget: Budget, published: PublishedBudgets) -> None:
    unit = budget.limit.unit
    if len(published.units) > 1 and unit not in (USD, CALLS, TOKENS):
        raise ValueError("with several providers, a key's budget is in USD, tokens or calls")
    if unit not in (None, USD, CALLS, TOKENS, *published.units.values()):
        raise ValueError(f"unknown unit {unit!r}")
    if unit == USD and (unpriced := [name for name, rate in published.usd_rates.items() if not rate]):
        raise ValueError(f"{unpriced[0]} has no price in USD; set providers.{unpriced[0]}.usd_per_unit")


def rotate_key(
    tx: Transaction, actor: str, id_or_name: str, grace: float, only_team: str | None = None
) -> tuple[Key, str]:
    """Only its secret changes, so the old and the new one share a budget and all that was spent under it."""
    key = _find(tx, id_or_name, only_team)
    if key.revoked or (key.valid_until is not None and key.valid_until <= tx.now):
        raise ValueError(f"key {key.id} is revoked or has expired; create a new one")
    # An earlier secret's grace never outlasts a later one's, so that rotating with none ends them all.
    ends = {old: min(until, tx.now + grace) for old, until in (key.replaced | {key.digest: tx.now + grace}).items()}
    key.replaced = dict([(old, until) for old, until in ends.items() if until > tx.now][-_MOST_REPLACED:])
    key.digest = digest(secret := keys.new_key()[1])
    keys.save(tx, key)
    record_action(tx, actor, "rotate key", key.id, f"with {grace:g} s of grace" if grace else "", key.team)
    return key, secret


def revoke_key(tx: Transaction, actor: str, id_or_name: str, only_team: str | None = None) -> Key:
    key = _find(tx, id_or_name, only_team)
    key.revoked = True
    keys.save(tx, key)
    record_action(tx, actor, "revoke key", key.id, "", key.team)
    return key


def _find(tx: Transaction, id_or_name: str, only_team: str | None) -> Key:
    own = [key for key in tx.scan(Key) if is_of(tx, key.team, only_team)]
    matching = [key for key in own if key.id == id_or_name] or [key for key in own if key.name == id_or_name != ""]
    matching = [key for key in matching if not key.revoked] or matching[:1]
    if len(matching) != 1:
        raise LookupError(f"{len(matching) or 'no'} keys have that id or name; `creditgate keys list` shows their ids")
    return matching[0]

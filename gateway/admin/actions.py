"""What an operator can change. Each is a ledger rule that checks before it writes, and records who did it."""

from gateway import labels
from gateway.billing import Outcome
from gateway.ledger import corrections, keys, meters
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Action, Hold, Key, PublishedBudgets, Scope, digest, new_id
from gateway.ledger.scopes import names_of, renamed, team_scope
from gateway.ledger.settlement import settle
from gateway.ledger.transaction import Transaction
from gateway.money import CALLS, LARGEST_COST, TOKENS, USD, format_amount
from gateway.policy.schema import Budget
from gateway.policy.values import suggestion
from gateway.runtime.compiled_policy import as_limit


def record_action(tx: Transaction, actor: str, action: str, subject: str, detail: str = "") -> None:
    tx.put(Action(id=new_id(), at=tx.now, actor=actor, action=action, subject=subject, detail=detail))


def require_team(tx: Transaction, team: str) -> str:
    """Returns its name today."""
    published, team = tx.get(PublishedBudgets, "policy"), renamed(tx).get(team, team)
    # Before a gateway has run there is no telling which teams exist. One that has spent always does.
    if published and team not in published.teams and not (team.isprintable() and tx.get(Scope, f"team:{team}")):
        hint = suggestion(team, published.teams) or "; serve a policy that has it first"
        raise LookupError(f"the policy that was last served has no team {team!r}{hint}")
    return team


def set_paused(tx: Transaction, actor: str, team: str, paused: bool) -> None:
    scope = team_scope(tx, team := require_team(tx, team))
    scope.paused = paused
    tx.put(scope)
    record_action(tx, actor, "pause" if paused else "resume", team)


def stop_session(tx: Transaction, actor: str, id: str) -> None:
    """Ask for a session's end. The replica that watches it sees this within a second."""
    live = [hold for hold in tx.watched_holds() if hold.state == "live" and hold.meter]
    hold = next((hold for hold in live if hold.meter and id and id in (hold.id, hold.meter.ref)), None)
    if hold is None:
        raise LookupError(f"no live session has the id {id!r}")
    meters.mark_stopping(tx, hold.id, "stopped")
    record_action(tx, actor, "stop", hold.id)


def resolve(
    tx: Transaction, actor: str, id: str, charged: bool, cost: int | None = None, unit: str | None = None
) -> None:
    """Settle an uncertain charge, or correct one that is posted."""
    if cost is not None and (not charged or cost > LARGEST_COST):
        raise ValueError("a cost goes with a call that was charged, and is at most 1,000,000,000")
    if not id.isalnum():
        raise LookupError(f"no charge has the id {id!r}")
    if unit and (entries := tx.history(id)) and unit != entries[0].unit:
        raise ValueError(f"{id} is charged in {entries[0].unit}, not {unit}")
    hold = tx.get(Hold, id)
    if hold and hold.state == "uncertain":
        settle(tx, id, Outcome("post" if charged else "void", f"resolved by {actor}", cost))
    elif charged and cost is None:
        raise LookupError(f"no uncertain charge has the id {id!r}; to correct a posted one, give its cost")
    else:
        hold = corrections.correct(tx, id, cost, f"corrected by {actor}")
    amount = format_amount(hold.amount)
    record_action(tx, actor, "resolve", id, f"charged {amount} {hold.unit}" if charged else "not charged")


def uncertain_ids(tx: Transaction, team: str | None, provider: str | None, older_than: float) -> list[str]:
    published, holds = published_budgets(tx), [hold for hold in tx.scan(Hold) if hold.state == "uncertain"]
    names = None if team is None else names_of(tx, require_team(tx, team))
    if provider is not None and provider not in {*published.units, *(hold.payer.provider for hold in holds)}:
        raise LookupError(f"there is no provider {provider!r}{suggestion(provider, published.units)}")
    return [
        hold.id
        for hold in holds
        if (names is None or hold.payer.team in names) and provider in (None, hold.payer.provider)
        if tx.now - hold.at >= older_than
    ]


def resolve_many(tx: Transaction, actor: str, ids: list[str], charged: bool) -> int:
    """Returns how many were still uncertain."""
    tx.prefetch((Hold, id) for id in ids)
    still_open = [id for id in ids if (hold := tx.get(Hold, id)) and hold.state == "uncertain"]
    for id in still_open:
        settle(tx, id, Outcome("post" if charged else "void", f"resolved by {actor}"))
    if still_open:
        record_action(
            tx,
            actor,
            "resolve",
            f"{len(still_open)} charge{'s' * (len(still_open) > 1)}",
            "charged" if charged else "not charged",
        )
    return len(still_open)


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
    record_action(tx, actor, "create key", id, f"for team {team}")
    return key, secret


def _check_key_budget(budget: Budget, published: PublishedBudgets) -> None:
    unit = budget.limit.unit
    if len(published.units) > 1 and unit not in (USD, CALLS, TOKENS):
        raise ValueError("with several providers, a key's budget is in USD, tokens or calls")
    if unit not in (None, USD, CALLS, TOKENS, *published.units.values()):
        raise ValueError(f"unknown unit {unit!r}")
    if unit == USD and (unpriced := [name for name, rate in published.usd_rates.items() if not rate]):
        raise ValueError(f"{unpriced[0]} has no price in USD; set providers.{unpriced[0]}.usd_per_unit")


def revoke_key(tx: Transaction, actor: str, id_or_name: str) -> Key:
    matching = [key for key in tx.scan(Key) if id_or_name and id_or_name in (key.id, key.name)]
    matching = [key for key in matching if not key.revoked] or matching[:1]
    if len(matching) != 1:
        raise LookupError(f"{len(matching) or 'no'} keys have that id or name; `creditgate keys list` shows their ids")
    [key] = matching
    key.revoked = True
    keys.save(tx, key)
    record_action(tx, actor, "revoke key", key.id)
    return key

"""What an operator can change. Each is a ledger rule that checks before it writes, and records who did it."""

from gateway.billing import Outcome
from gateway.ledger import corrections, meters, resources
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Action, Hold, PublishedBudgets, Resource, Scope, new_id
from gateway.ledger.scopes import is_of, names_of, renamed, team_scope
from gateway.ledger.settlement import settle
from gateway.ledger.transaction import Transaction
from gateway.money import LARGEST_COST, format_amount
from gateway.policy.resources import bare_id
from gateway.policy.suggestions import suggestion

RESOLVED_AT_ONCE = 500  # More would keep calls from the ledger for too long.


def record_action(tx: Transaction, actor: str, action: str, subject: str, detail: str = "", team: str = "") -> None:
    tx.put(Action(id=new_id(), at=tx.now, actor=actor, action=action, subject=subject, detail=detail, team=team))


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
    record_action(tx, actor, "pause" if paused else "resume", team, "", team)


def stop_session(tx: Transaction, actor: str, id: str, only_team: str | None = None) -> None:
    """Ask for a session's end. The replica that watches it sees this within a second."""
    live = [hold for hold in tx.watched_holds() if hold.state == "live" and is_of(tx, hold.payer.team, only_team)]
    hold = next((hold for hold in live if hold.meter and id and id in (hold.id, hold.meter.ref)), None)
    if hold is None:
        raise LookupError(f"no live session has the id {id!r}")
    meters.mark_stopping(tx, hold.id, "stopped")
    record_action(tx, actor, "stop", hold.id, "", hold.payer.team)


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
    record_action(
        tx, actor, "resolve", id, f"charged {amount} {hold.unit}" if charged else "not charged", hold.payer.team
    )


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


def assign(tx: Transaction, actor: str, provider: str | None, kind: str, refs: list[str], team: str | None) -> None:
    """Give what a provider stores to a team, to `resources.EVERYONE`, or with None to nobody."""
    known = published_budgets(tx).resources
    if not known:
        raise LookupError("the policy that was last served has no provider with `isolate: true`")
    having = [name for name, kinds in known.items() if kind in kinds and provider in (None, name)]
    if not having:
        listed = "; ".join(f"{name} has {', '.join(kinds)}" for name, kinds in known.items())
        raise LookupError(f"there is no such kind of resource{f' at {provider!r}' if provider else ''}: {listed}")
    if len(having) > 1:
        raise ValueError(f"{' and '.join(having)} each have a {kind}; name the provider")
    if not refs or not all(ref.strip() and ref.isprintable() for ref in refs):
        raise ValueError("name each resource by its id at the provider")
    team = team and require_team(tx, team)
    for ref in (bare_id(ref.strip(), known[having[0]][kind]) for ref in refs):
        id = resources.resource_id(having[0], kind, ref)
        resources.forget(tx, [id]) if team is None else tx.put(Resource(id=id, ref=ref, team=team))
        to = "nobody" if team is None else f"team {team}" if team else "all teams"
        record_action(tx, actor, "assign", f"{having[0]} {kind} {ref}", f"to {to}", team or "")

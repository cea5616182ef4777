"""What an operator can change. Each is a ledger rule that checks before it writes, and records who did it."""

from gateway.guard.rules import as_limit
from gateway.ledger import budgets, corrections, keys, meters
from gateway.ledger.book import Book
from gateway.ledger.outline import outline_of, unit_of
from gateway.ledger.records import Action, Hold, Key, Outline, Scope, digest, new_id
from gateway.ledger.settlement import Outcome, settle
from gateway.money import CALLS, LARGEST_COST, ONE, USD, Quantity, format_amount
from gateway.policy.schema import Budget
from gateway.policy.values import suggestion


def _record(book: Book, actor: str, action: str, subject: str, detail: str = "") -> None:
    book.put(Action(id=new_id(), at=book.now, actor=actor, action=action, subject=subject, detail=detail))


def _require_team(book: Book, team: str) -> None:
    outline = book.get(Outline, "policy")
    # Before a gateway has run there is no telling which teams exist. One that has spent always does.
    if outline and team not in outline.teams and not (team.isprintable() and book.get(Scope, f"team:{team}")):
        hint = suggestion(team, outline.teams) or "; serve a policy that has it first"
        raise LookupError(f"the policy that was last served has no team {team!r}{hint}")


def set_paused(book: Book, actor: str, team: str, paused: bool) -> None:
    _require_team(book, team)
    scope = book.ensure(Scope, f"team:{team}")
    scope.paused = paused
    book.put(scope)
    _record(book, actor, "pause" if paused else "resume", team)


def stop_session(book: Book, actor: str, id: str) -> None:
    """Ask for a session's end. The replica that watches it sees this within a second."""
    live = [hold for hold in book.scan(Hold) if hold.state == "live" and hold.meter]
    hold = next((hold for hold in live if hold.meter and id and id in (hold.id, hold.meter.ref)), None)
    if hold is None:
        raise LookupError(f"no live session has the id {id!r}")
    meters.mark_stopping(book, hold.id, "stopped")
    _record(book, actor, "stop", hold.id)


def resolve(book: Book, actor: str, id: str, charged: bool, cost: int | None = None) -> None:
    """Settle an uncertain charge, or correct one that is posted."""
    if cost is not None and (not charged or cost > LARGEST_COST):
        raise ValueError("a cost goes with a call that was charged, and is at most 1,000,000,000")
    if not id.isalnum():
        raise LookupError(f"no charge has the id {id!r}")
    hold = book.get(Hold, id)
    if hold and hold.state == "uncertain":
        settle(book, id, Outcome("post" if charged else "void", f"resolved by {actor}", cost))
    elif charged and cost is None:
        raise LookupError(f"no uncertain charge has the id {id!r}; to correct a posted one, give its cost")
    else:
        hold = corrections.correct(book, id, cost, f"corrected by {actor}")
    amount = format_amount(hold.amount)
    _record(book, actor, "resolve", id, f"charged {amount} {hold.unit}" if charged else "not charged")


def uncertain_ids(book: Book, team: str | None, provider: str | None, older_than: float) -> list[str]:
    outline, holds = outline_of(book), [hold for hold in book.scan(Hold) if hold.state == "uncertain"]
    if team is not None:
        _require_team(book, team)
    if provider is not None and provider not in {*outline.units, *(hold.payer.provider for hold in holds)}:
        raise LookupError(f"there is no provider {provider!r}{suggestion(provider, outline.units)}")
    return [
        hold.id
        for hold in holds
        if team in (None, hold.payer.team) and provider in (None, hold.payer.provider)
        if book.now - hold.at >= older_than
    ]


def resolve_many(book: Book, actor: str, ids: list[str], charged: bool) -> int:
    """Returns how many were still uncertain."""
    book.prefetch((Hold, id) for id in ids)
    still_open = [id for id in ids if (hold := book.get(Hold, id)) and hold.state == "uncertain"]
    for id in still_open:
        settle(book, id, Outcome("post" if charged else "void", f"resolved by {actor}"))
    if still_open:
        _record(book, actor, "resolve", f"{len(still_open)} charges", "charged" if charged else "not charged")
    return len(still_open)


def grant(book: Book, actor: str, team: str, extra: Quantity, per: str | None = None) -> list[budgets.Standing]:
    """Add to the current window of each of the team's budgets in that unit."""
    _require_team(book, team)
    outline = outline_of(book)
    own = [(limit, unit_of(limit, outline)) for limit in outline.limits if (limit.scope, limit.name) == ("team", team)]
    own = [(limit, unit) for limit, unit in own if per in (None, limit.per)]
    if not own:
        raise ValueError(f"team {team} has no budget" + (f" per {per!r}" if per else ""))
    if extra.unit:
        chosen = [(limit, unit) for limit, unit in own if unit == extra.unit]
    else:
        chosen = [(limit, unit) for limit, unit in own if unit in outline.units.values()]
    if len({unit for _, unit in chosen}) != 1:
        units = ", ".join(sorted({unit for _, unit in own}))
        raise ValueError(f"name the unit of one of team {team}'s budgets: {units}")
    if not extra.amount or (extra.unit == CALLS and extra.amount % ONE):
        raise ValueError("a grant is more than zero, and calls come in whole numbers")
    tallies = [budgets.tally_for(book, limit, unit, book.now) for limit, unit in chosen]
    for tally in {id(tally): tally for tally in tallies}.values():
        tally.granted += extra.amount
        tally.limit += extra.amount if tally.limit else 0
    book.put(book.ensure(Scope, f"team:{team}"))
    period = f" per {per}" if per else ""
    _record(book, actor, "grant", team, f"{format_amount(extra.amount)} {chosen[0][1]}{period}")
    return [budgets.standing(book, *pair) for pair in chosen]


def create_key(
    book: Book,
    actor: str,
    team: str,
    name: str,
    lifetime: float | None,
    key_budgets: list[Budget],
    outline: Outline | None = None,
) -> tuple[Key, str]:
    """`outline` is that of a policy which may not have been served yet."""
    if outline is None:
        _require_team(book, team)
    elif team not in outline.teams:
        raise LookupError(f"the policy has no team {team!r}{suggestion(team, outline.teams)}")
    outline = outline or outline_of(book)
    if not (name + team).isprintable() or len(name) > 100:
        raise ValueError("a key's name is at most 100 printable characters")
    for budget in key_budgets if outline.units else ():
        _check_key_budget(budget, outline)
    id, secret = keys.new_key()
    limits = tuple(as_limit("key", id, budget, outline.timezone) for budget in key_budgets)
    valid_until = None if lifetime is None else book.now + lifetime
    key = Key(
        id=id, digest=digest(secret), team=team, name=name, created=book.now, valid_until=valid_until, limits=limits
    )
    keys.save(book, key)
    _record(book, actor, "create key", id, f"for team {team}")
    return key, secret


def _check_key_budget(budget: Budget, outline: Outline) -> None:
    unit = budget.limit.unit
    if len(outline.units) > 1 and unit not in (USD, CALLS):
        raise ValueError("with several providers, a key's budget is in USD or calls")
    if unit not in (None, USD, CALLS, *outline.units.values()):
        raise ValueError(f"unknown unit {unit!r}")
    if unit == USD and (unpriced := [name for name, rate in outline.usd_rates.items() if not rate]):
        raise ValueError(f"{unpriced[0]} has no price in USD; set providers.{unpriced[0]}.usd_per_unit")


def revoke_key(book: Book, actor: str, id_or_name: str) -> Key:
    matching = [key for key in book.scan(Key) if id_or_name and id_or_name in (key.id, key.name)]
    matching = [key for key in matching if not key.revoked] or matching[:1]
    if len(matching) != 1:
        raise LookupError(f"{len(matching) or 'no'} keys have that id or name; `creditgate keys list` shows their ids")
    [key] = matching
    key.revoked = True
    keys.save(book, key)
    _record(book, actor, "revoke key", key.id)
    return key

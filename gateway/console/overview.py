"""The present state of spending, as the dashboard and `status` show it. Nothing here reads entries."""

from collections import Counter, defaultdict
from typing import Any

from gateway.clock import timestamp
from gateway.guard.wording import standing_json
from gateway.ledger import budgets, replicas, restores
from gateway.ledger.book import Book, usage_id
from gateway.ledger.budgets import Standing
from gateway.ledger.outline import outline_of, unit_of
from gateway.ledger.records import (
    Account,
    Action,
    Hold,
    Key,
    RecentUsage,
    Refusals,
    Scope,
    Serving,
    Stray,
    Usage,
)
from gateway.ledger.unexplained import still_discovering, unexplained
from gateway.money import ONE, USD, as_number

Json = dict[str, Any]

BURN_OVER = 3600
_SERIES = 6
_MOST_ROWS = 200


def overview(book: Book, most_teams: int | None = _MOST_ROWS) -> Json:
    holds, standings = book.scan(Hold), all_standings(book)
    teams, uncertain = _teams(book, standings), [hold for hold in holds if hold.state == "uncertain"]
    return {
        "now": timestamp(int(book.now)),
        "accounts": accounts(book, holds),
        "providers": [
            {"name": name, "budgets": [standing_json(standing) for standing in standings[f"provider:{name}"]]}
            for name in outline_of(book).units
        ],
        "teams": [team | {"budgets": [*map(standing_json, team["budgets"])]} for team in teams[:most_teams]],
        "team_count": len(teams),
        "sessions": sessions(book, holds),
        "uncertain": [_uncertain(hold) for hold in uncertain[-_MOST_ROWS:]],
        "uncertain_count": len(uncertain),
        "refusals": refusals(book)[:50],
        "policy_fault": book.ensure(Serving, "policy").fault,
        "warnings": [text for text in (replicas.policy_warning(book), restores.warning(book)) if text],
    }


def all_standings(book: Book) -> defaultdict[str, list[Standing]]:
    outline = outline_of(book)
    book.prefetch((Scope, f"team:{team}") for team in outline.teams)
    standings = defaultdict(list)
    for limit in outline.limits:
        standings[f"{limit.scope}:{limit.name}"].append(budgets.standing(book, limit, unit_of(limit, outline)))
    return standings


def _teams(book: Book, standings: defaultdict[str, list[Standing]]) -> list[Json]:
    """Those that need attention come first."""

    def urgency(team: Json) -> tuple[bool, float]:
        used = [(own.spent + own.held) / own.allowed if own.allowed else 1 for own in team["budgets"]]
        return not team["paused"], -max(used, default=0)

    scopes = {name: book.ensure(Scope, f"team:{name}") for name in outline_of(book).teams}
    teams = [
        {"name": name, "paused": scope.paused, "sessions": scope.sessions, "budgets": standings[scope.id]}
        for name, scope in scopes.items()
    ]
    return sorted(teams, key=urgency)


def _spent_in_last_hour(book: Book) -> Counter[tuple[str, str]]:
    """By account and unit."""
    sums: Counter[tuple[str, str]] = Counter()
    for usage in book.scan(RecentUsage, usage_id(book.now - BURN_OVER)):
        sums[usage.payer.account, usage.unit] += usage.spent
    return sums


def accounts(book: Book, holds: list[Hold]) -> list[Json]:
    rates, discovering = _spent_in_last_hour(book), still_discovering(holds)
    shown = []
    for account in sorted(book.scan(Account), key=lambda account: -account.read_at)[:_MOST_ROWS]:
        for unit, purse in account.purses.items():
            burn = max(0, rates[account.id, unit])
            excess = unexplained(purse, unit, book.now, discovering=account.id in discovering)
            balance = purse.shown if purse.figure is None else purse.figure
            shown.append(
                {
                    "account": account.id,
                    "provider": account.id.partition("/")[0],
                    "unit": unit,
                    "balance": None if balance is None else as_number(balance),
                    "enforced": purse.figure is not None,
                    "age_seconds": round(max(0, book.now - account.read_at)) if account.read_at else None,
                    "burn_per_hour": as_number(burn),
                    "unexplained": None if excess is None else as_number(excess),
                    "seconds_left": max(0, purse.figure) * 3600 // burn if burn and purse.figure is not None else None,
                }
            )
    return sorted(shown, key=lambda row: row["account"])


def sessions(book: Book, holds: list[Hold] | None = None) -> list[Json]:
    live = [
        {
            "id": hold.id,
            "provider": hold.payer.provider,
            "team": hold.payer.team or None,
            "operation": hold.operation,
            "ref": hold.meter.ref or None,
            "room": hold.meter.room or None,
            "started": timestamp(int(hold.meter.started)),
            "per_minute": as_number(hold.meter.rate),
            "spent": as_number(hold.amount),
            "unit": hold.unit,
            "state": "stopping" if hold.meter.stop else "waiting for its secret" if hold.blind else "live",
        }
        for hold in (book.scan(Hold) if holds is None else holds)
        if hold.state == "live" and hold.meter
    ]
    blank = dict.fromkeys(("id", "team", "operation", "ref", "spent"))
    return live + [
        blank
        | {"provider": stray.provider, "room": stray.room or None, "started": timestamp(int(stray.started))}
        | {"per_minute": as_number(stray.rate), "unit": stray.unit, "state": "unattributed"}
        for stray in book.scan(Stray)
    ]


def _uncertain(hold: Hold) -> Json:
    return {
        "id": hold.id,
        "at": timestamp(int(hold.at)),
        "provider": hold.payer.provider,
        "team": hold.payer.team or None,
        "operation": hold.operation,
        "amount": as_number(hold.amount),
        "unit": hold.unit,
    }


def refusals(book: Book) -> list[Json]:
    return [
        {
            "id": refused.id,
            "at": timestamp(int(refused.at)),
            "provider": refused.provider,
            "team": refused.team or None,
            "operation": refused.operation or None,
            "reason": refused.reason,
            "message": refused.message,
            "shadow": refused.shadow,
        }
        for refused in reversed(book.ensure(Refusals, "latest").latest)
    ]


def chart(book: Book, span: str) -> Json:
    """Spend by team over the last `hour` or `day`. Mixed units are shown in USD."""
    kind, steps = (RecentUsage, 60) if span == "hour" else (Usage, 96)
    start = int(book.now // kind.step - steps + 1) * kind.step
    rows = [usage for usage in book.scan(kind, usage_id(start)) if usage.spent and usage.at <= book.now]
    units = {usage.unit for usage in rows} or set(outline_of(book).units.values())
    unit = units.pop() if len(units) == 1 else USD
    amounts = [(usage, usage.spent if usage.unit == unit else usage.usd // ONE) for usage in rows]
    totals: Counter[str] = Counter()
    for usage, amount in amounts:
        totals[usage.payer.team] += amount
    series = {team: [0] * steps for team, _ in totals.most_common(_SERIES)}
    others = [0] * steps
    for usage, amount in amounts:
        series.get(usage.payer.team, others)[(usage.at - start) // kind.step] += amount
    return {
        "start": timestamp(start),
        "step_seconds": kind.step,
        "unit": unit,
        "series": [{"team": team or None, "values": [*map(as_number, series[team])]} for team in sorted(series)],
        "others": [*map(as_number, others)] if any(others) else None,
    }


def keys(book: Book) -> list[Json]:
    outline = outline_of(book)
    return [
        {
            "id": key.id,
            "name": key.name or None,
            "team": key.team,
            "created": timestamp(int(key.created)),
            "expires": timestamp(int(key.valid_until)) if key.valid_until else None,
            "state": "revoked" if key.revoked else "expired" if (key.valid_until or 1e99) <= book.now else "active",
            "budgets": [standing_json(budgets.standing(book, limit, unit_of(limit, outline))) for limit in key.limits],
        }
        for key in sorted(book.scan(Key), key=lambda key: key.created)
    ]


def actions(book: Book) -> list[Json]:
    return [
        {"at": timestamp(int(a.at)), "actor": a.actor, "action": a.action, "subject": a.subject, "detail": a.detail}
        for a in sorted(book.scan(Action), key=lambda action: -action.at)
    ]

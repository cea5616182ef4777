"""The present state of spending, as the dashboard and `status` show it. Nothing here reads entries."""

from collections import Counter, defaultdict
from functools import partial
from typing import Any

from msgspec import structs

from gateway.admin.budget_views import all_budgets, fullest_allowances, with_forecast
from gateway.clock import timestamp
from gateway.labels import Labels, decode
from gateway.ledger import budgets, replicas, restores
from gateway.ledger.budgets import BudgetStatus
from gateway.ledger.published_budgets import published_budgets, unit_of
from gateway.ledger.records import Account, Action, Hold, Key, Refusals, Serving, UnattributedSession
from gateway.ledger.scopes import SHARED, is_of, renamed, team_scope
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.unexplained import still_discovering, unexplained
from gateway.ledger.windows import FOREVER
from gateway.money import ONE, USD, as_number

Json = dict[str, Any]

BURN_OVER = 3600
_SERIES = 6
MOST_ROWS = 200


def overview(
    tx: Transaction, most_teams: int | None = MOST_ROWS, labels: Labels | None = None, only_team: str | None = None
) -> Json:
    """`labels` picks the budgets of a call that has them. `only_team` leaves out all that tells of any other team."""
    published, statuses, sees_all = published_budgets(tx), all_budgets(tx, labels), only_team is None
    holds, (dormant, dormant_count) = tx.watched_holds(), tx.dormant_holds(MOST_ROWS)
    uncertain = [own for own in (*dormant, *holds) if own.state == "uncertain" and is_of(tx, own.payer.team, only_team)]
    teams = [team for team in _teams(tx, statuses) if is_of(tx, team["name"], only_team)]
    visible = [limit for limit in published.limits if sees_all or limit.scope_id == f"team:{only_team}"]
    fullest, is_complete = fullest_allowances(tx, [] if labels else visible)
    shown = partial(with_forecast, now=tx.now, first_spend=usage.span(tx.store)[0])
    warnings = [text for text in (replicas.policy_warning(tx), restores.warning(tx)) if text]
    return {
        "now": timestamp(int(tx.now)),
        "timezone": published.timezone,
        "accounts": accounts(tx, holds) if sees_all else [],
        "providers": [
            {"name": name, "budgets": [*map(shown, statuses[f"provider:{name}"])] if sees_all else []}
            for name in published.units
        ],
        "teams": [team | {"budgets": [*map(shown, team["budgets"])]} for team in teams[:most_teams]],
        "shared": [*map(shown, statuses[SHARED])] if sees_all else [],
        "allowances": [{"whose": own.limit.scope_id.replace(":", " ", 1), **shown(own)} for own in fullest],
        "allowances_complete": is_complete,
        "team_count": len(teams),
        "sessions": sessions(tx, only_team, holds),
        "uncertain": [_uncertain(tx, hold) for hold in uncertain[-MOST_ROWS:]],
        "uncertain_count": len(uncertain) + (dormant_count - len(dormant)) * sees_all,
        "refusals": refusals(tx, only_team)[:50],
        "policy_fault": tx.ensure(Serving, "policy").fault if sees_all else None,
        "warnings": warnings if sees_all else [],
    }


def _teams(tx: Transaction, statuses: defaultdict[str, list[BudgetStatus]]) -> list[Json]:
    """Those that need attention come first."""

    def urgency(team: Json) -> tuple[bool, float]:
        used = [(own.spent + own.held) / own.allowed if own.allowed else 1 for own in team["budgets"]]
        return not team["paused"], -max(used, default=0)

    scopes = {name: team_scope(tx, name) for name in published_budgets(tx).teams}
    in_shadow = {*published_budgets(tx).shadow_teams}
    teams = [
        {"name": name, "paused": scope.paused, "shadow": name in in_shadow, "sessions": scope.sessions}
        | {"budgets": statuses[f"team:{name}"]}
        for name, scope in scopes.items()
    ]
    return sorted(teams, key=urgency)


def _spent_in_last_hour(tx: Transaction) -> Counter[tuple[str, str]]:
    """By account and unit."""
    sums: Counter[tuple[str, str]] = Counter()
    for row in usage.sums(tx.store, int(tx.now - BURN_OVER), FOREVER, ("account",)):
        sums[row.account, row.unit] += row.spent
    return sums


def accounts(tx: Transaction, holds: list[Hold]) -> list[Json]:
    rates, discovering = _spent_in_last_hour(tx), still_discovering(holds)
    shown = []
    for account in sorted(tx.scan(Account), key=lambda account: -account.read_at)[:MOST_ROWS]:
        for unit, funds in account.funds.items():
            burn = max(0, rates[account.id, unit])
            excess = unexplained(funds, unit, tx.now, discovering=account.id in discovering)
            balance = funds.shown if funds.figure is None else funds.figure
            shown.append(
                {
                    "account": account.id,
                    "provider": account.id.partition("/")[0],
                    "unit": unit,
                    "balance": None if balance is None else as_number(balance),
                    "enforced": funds.figure is not None,
                    "age_seconds": round(max(0, tx.now - account.read_at)) if account.read_at else None,
                    "burn_per_hour": as_number(burn),
                    "unexplained": None if excess is None else as_number(excess),
                    "seconds_left": max(0, funds.figure) * 3600 // burn if burn and funds.figure is not None else None,
                }
            )
    return sorted(shown, key=lambda row: row["account"])


def sessions(tx: Transaction, only_team: str | None = None, holds: list[Hold] | None = None) -> list[Json]:
    live = [
        {
            "id": hold.id,
            "provider": hold.payer.provider,
            "team": renamed(tx).get(hold.payer.team, hold.payer.team) or None,
            "operation": hold.operation,
            "ref": hold.meter.ref or None,
            "room": hold.meter.room or None,
            "started": timestamp(int(hold.meter.started)),
            "per_minute": as_number(hold.meter.rate),
            "spent": as_number(hold.amount),
            "unit": hold.unit,
            "state": "stopping" if hold.meter.stop else "waiting for its secret" if hold.lacks_secret else "live",
        }
        for hold in (tx.watched_holds() if holds is None else holds)
        if hold.state == "live" and hold.meter and is_of(tx, hold.payer.team, only_team)
    ]
    blank = dict.fromkeys(("id", "team", "operation", "ref", "spent"))
    return live + [
        blank
        | {"provider": session.provider, "room": session.room or None, "started": timestamp(int(session.started))}
        | {"per_minute": as_number(session.rate), "unit": session.unit, "state": "unattributed"}
        for session in tx.scan(UnattributedSession)
        if only_team is None
    ]


def _uncertain(tx: Transaction, hold: Hold) -> Json:
    return {
        "id": hold.id,
        "at": timestamp(int(hold.at)),
        "provider": hold.payer.provider,
        "team": renamed(tx).get(hold.payer.team, hold.payer.team) or None,
        "operation": hold.operation,
        "amount": as_number(hold.amount),
        "unit": hold.unit,
    }


def refusals(tx: Transaction, only_team: str | None = None) -> list[Json]:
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
        for refused in reversed(tx.ensure(Refusals, "latest").latest)
        if is_of(tx, refused.team, only_team)
    ]


def chart(tx: Transaction, span: str, only_team: str | None = None) -> Json:
    """Spend by team over the last `hour` or `day`. Mixed units are shown in USD."""
    step, steps = (usage.MINUTE, 60) if span == "hour" else (usage.QUARTER, 96)
    start = int(tx.now // step - steps + 1) * step
    rows = [
        row
        for row in usage.sums(tx.store, start, start + steps * step, ("team",), step=step)
        if row.spent and is_of(tx, row.team, only_team)
    ]
    units = {row.unit for row in rows} or set(published_budgets(tx).units.values())
    unit = units.pop() if len(units) == 1 else USD
    rows = [structs.replace(row, team=renamed(tx).get(row.team, row.team)) for row in rows]
    amounts = [(row, row.spent if row.unit == unit else row.spent * row.usd_rate // ONE) for row in rows]
    totals: Counter[str] = Counter()
    for row, amount in amounts:
        totals[row.team] += amount
    series = {team: [0] * steps for team, _ in totals.most_common(_SERIES)}
    others = [0] * steps
    for row, amount in amounts:
        series.get(row.team, others)[int(row.at - start) // step] += amount
    return {
        "start": timestamp(start),
        "step_seconds": step,
        "unit": unit,
        "series": [{"team": team or None, "values": [*map(as_number, series[team])]} for team in sorted(series)],
        "others": [*map(as_number, others)] if any(others) else None,
    }


def keys(tx: Transaction, only_team: str | None = None) -> list[Json]:
    published = published_budgets(tx)
    return [
        {
            "id": key.id,
            "name": key.name or None,
            "team": renamed(tx).get(key.team, key.team),
            **({"labels": decode(key.labels)} if key.labels else {}),
            "created": timestamp(int(key.created)),
            "expires": timestamp(int(key.valid_until)) if key.valid_until else None,
            **({"grace_until": timestamp(int(end))} if (end := max([0, *key.replaced.values()])) > tx.now else {}),
            "state": "revoked" if key.revoked else "expired" if (key.valid_until or 1e99) <= tx.now else "active",
            "budgets": [
                with_forecast(budgets.status_of(tx, limit, unit_of(limit, published)), tx.now, key.created)
                for limit in key.limits
            ],
        }
        for key in sorted(tx.scan(Key), key=lambda key: key.created)
        if is_of(tx, key.team, only_team)
    ]


def actions(tx: Transaction, only_team: str | None = None) -> list[Json]:
    return [
        {"at": timestamp(int(a.at)), "actor": a.actor, "action": a.action, "subject": a.subject, "detail": a.detail}
        for a in sorted(tx.scan(Action), key=lambda action: -action.at)
        if is_of(tx, a.team, only_team)
    ]

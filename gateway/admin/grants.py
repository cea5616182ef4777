"""Adds to budgets, for their present windows only."""

from gateway import labels
from gateway.admin.actions import record_action, require_team
from gateway.admin.budget_views import known_labels
from gateway.ledger import budgets, totals
from gateway.ledger.allowances import value_given
from gateway.ledger.published_budgets import published_budgets, unit_of
from gateway.ledger.records import Limit
from gateway.ledger.scopes import SHARED
from gateway.ledger.transaction import Transaction
from gateway.money import CALLS, ONE, TOKENS, Quantity, format_amount
from gateway.policy.durations import parse_period


def grant(
    tx: Transaction, actor: str, team: str, extra: Quantity, per: str | None = None, given: labels.Labels | None = None
) -> list[budgets.BudgetStatus]:
    """To each of the team's budgets in that unit. With labels, only to those that go by them.

    Unless a team is called that, `shared` stands for the budgets at the top of the policy.
    """
    published = published_budgets(tx)
    if team == "shared" and team not in published.teams:
        whose, scope_id = "the shared scope", SHARED
    else:
        whose, scope_id = f"team {(team := require_team(tx, team))}", f"team:{team}"
    period = per and parse_period(per)
    own = [limit for limit in published.limits if limit.scope_id == scope_id and period in (None, limit.per)]
    if not own:
        raise ValueError(f"{whose} has no budget" + (f" per {per!r}" if per else ""))
    own = [limit for limit in own if unit_of(limit, published) == extra.unit] or own
    found = [(limit, unit_of(limit, published), value) for limit, value in _picked(tx, own, given or {}, whose)]
    chosen = [one for one in found if (one[1] == extra.unit if extra.unit else one[1] in published.units.values())]
    if len({unit for _, unit, _ in chosen}) != 1:
        raise ValueError(f"name the unit of one of {whose}'s budgets: {', '.join(sorted({one[1] for one in found}))}")
    if not extra.amount or (extra.unit in (CALLS, TOKENS) and extra.amount % ONE):
        raise ValueError("a grant is more than zero, and calls come in whole numbers")
    kept = [budgets.total_for(tx, limit, unit, tx.now, value) for limit, unit, value in chosen]
    for total in {id(total.sums): total for total in kept}.values():
        totals.add(total.sums, tx.now, tx.now, granted=extra.amount)
        total.sums.limit += extra.amount if total.sums.limit else 0
        total.save(tx)
    detail = f"{format_amount(extra.amount)} {chosen[0][1]}{f' per {per}' if per else ''}"
    record_action(
        tx,
        actor,
        "grant",
        team,
        f"{detail} for {labels.describe(given)}" if given else detail,
        "" if scope_id == SHARED else team,
    )
    return [budgets.status_of(tx, *one) for one in chosen]


def _picked(tx: Transaction, limits: list[Limit], given: labels.Labels, whose: str) -> list[tuple[Limit, str]]:
    """Each budget that a grant with these labels is for, and the labels of its allowance."""
    if not given:
        if plain := [(limit, "") for limit in limits if not limit.each]:
            return plain
        raise ValueError(f"{whose} has only budgets for each {limits[0].each[0]}; say which, as a label")
    picked = []
    for limit in limits:
        known = known_labels(limit, given, published_budgets(tx))
        is_named = given.keys() & {*limit.label_names} and known.keys() >= {*limit.each}
        if is_named and (value := value_given(limit, known)) is not None:
            picked.append((limit, value))
    lacking = [name for limit in limits if given.keys() & {*limit.each} for name in limit.each if name not in given]
    if lacking and not picked:
        raise ValueError(f"that budget also goes by `{lacking[0]}`; give that label too")
    if not picked:
        raise ValueError(f"{whose} has no budget that goes by {labels.describe(given)}")
    return picked

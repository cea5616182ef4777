"""Checks amounts against every budget and the account's balance."""

from collections.abc import Sequence

from msgspec import Struct

from gateway import labels
from gateway.ledger import budgets, totals
from gateway.ledger.accounts import account_of
from gateway.ledger.allowances import label_of
from gateway.ledger.budgets import Limits, Total
from gateway.ledger.records import Hold, Limit
from gateway.ledger.scopes import renamed
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.money import CALLS, ONE, divide_up

Slices = Sequence[tuple[float, int]]  # Amounts, each due at its own time.


class Shortfall(Struct, frozen=True, gc=False):
    reason: str
    required: int = 0
    available: int = 0
    unit: str = ""
    limit: Limit | None = None
    resets_at: int | None = None
    whose: str = ""
    labels: str = ""  # The call's values of the labels that the budget names.


def overlooked(shortfall: Shortfall, limits: Limits) -> bool:
    """Shadow mode lets everything through, except what an operator has stopped by hand."""
    if shortfall.limit:
        return not limits.enforces(shortfall.limit)
    return limits.shadow and shortfall.reason not in ("paused", "stopped")


def afford(
    tx: Transaction, hold: Hold, limits: Limits, slices: Slices, *, calls: int = 0, alerts: bool = False
) -> tuple[Shortfall | None, int | None]:
    """Returns what falls short, if anything, and what money would remain."""
    shortfalls: list[Shortfall] = []
    remaining: int | None = None
    for limit in limits.budgets:
        unit = limit.unit or hold.unit
        if factor := totals.weight(unit, hold):
            due = slices
        else:
            count = calls if unit == CALLS else calls * hold.tokens if totals.counts_tokens(unit, hold) else 0
            due = [(tx.now, count * ONE)] if count else ()
        if not due or (value := budgets.value_for(tx, limit, unit, hold)) is None:
            continue
        for total, amount in _by_window(tx, limit, unit, due, value):
            sums, required = total.sums, amount * (factor or ONE)
            sums.limit = limit.amount + sums.granted
            if sums.alert_at != limit.alert_at:  # Only the default itself, not an equal tuple, is left out when stored.
                sums.alert_at = limit.alert_at
            available = sums.limit * ONE - sums.spent - sums.held
            _rely(tx, sums, ("spent", "held"), required, available, 1)
            if required > max(0, available):
                shortfalls.append(_shortfall(tx, hold, limit, total, required, available))
                if alerts and 100 in limit.alert_at and required <= sums.limit * ONE < sums.spent + required:
                    budgets.warn(tx, total, 100)
            if factor and limit.mode != "shadow":
                left = max(0, available - required) // factor
                remaining = left if remaining is None else min(remaining, left)
    funds = account_of(tx, hold.payer).funds.get(hold.unit)
    if funds and funds.figure is not None and not limits.ignores_balance:
        required, available = sum(amount for _, amount in slices), max(0, funds.figure - limits.keep)
        _rely(tx, funds, ("figure",), required, funds.figure - limits.keep, -1)
        if required > available:
            shortfalls.append(Shortfall("account_balance", required, available, hold.unit))
        left = max(0, available - required)
        remaining = left if remaining is None else min(remaining, left)
    return max(shortfalls, key=lambda short: _rank(short, limits)) if shortfalls else None, remaining


def _rank(short: Shortfall, limits: Limits) -> tuple[bool, bool, bool, int]:
    """Name what is enforced, then money before a count of calls, and then the budget that will block for longest."""
    return not overlooked(short, limits), short.unit != CALLS, bool(short.limit), short.resets_at or FOREVER


def _shortfall(tx: Transaction, hold: Hold, limit: Limit, total: Total, required: int, available: int) -> Shortfall:
    unit, resets_at = total.sums.unit, totals.resets_at(total.sums, required - available)
    reason = "call_limit" if unit == CALLS else f"{limit.scope}_budget"
    named = {name: label_of(name, hold.payer, hold.operation, renamed(tx)) for name in limit.label_names}
    amounts = divide_up(required, ONE), max(0, available) // ONE
    return Shortfall(reason, *amounts, unit, limit, resets_at, labels=labels.encode(named))


def _rely(tx: Transaction, part: object, counters: tuple[str, ...], required: int, available: int, sign: int) -> None:
    """What fits must still fit at the commit. What does not must have been short at some moment since it was asked.

    `sign` is 1 if these counters rise with spending.
    """
    if tx.is_optimistic and required:
        slack, fits = available - required, required <= available
        rise, fall = (slack, None) if fits else (None, -slack - 1)
        rise, fall = (rise, fall) if sign > 0 else (fall, rise)
        tx.relies_on(part, counters, rise=rise, fall=fall, only_if_old=not fits)


def _by_window(tx: Transaction, limit: Limit, unit: str, slices: Slices, value: str) -> list[tuple[Total, int]]:
    found: list[tuple[Total, int]] = []
    for at, amount in slices:
        if found and at < found[-1][0].sums.end:
            found[-1] = found[-1][0], found[-1][1] + amount
        else:
            found.append((budgets.total_for(tx, limit, unit, at, value), amount))
    return found

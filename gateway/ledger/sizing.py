"""Picks the size of a hold that may be smaller than its quote, because the gateway can limit the call's output."""

from msgspec import Struct

from gateway.ledger import budgets
from gateway.ledger.accounts import account_of
from gateway.ledger.budgets import Limits
from gateway.ledger.records import AccountFunds, Hold, WindowTotal
from gateway.ledger.transaction import Drift, Transaction
from gateway.money import ONE, least


class Sizing(Struct, frozen=True):
    least: int
    most: int  # The largest hold that is smaller than the quote.
    share: int = 1  # It takes at most one in this many parts of what is left.
    after_holds: bool = False  # What other calls hold counts as left, as this call can wait for them.


class Headroom(Struct, frozen=True):
    """What one call could cost, in its own unit. None is no limit."""

    now: int | None
    once_settled: int | None  # If every call in flight turned out to cost nothing.
    max_cost: int | None

    @property
    def largest(self) -> int | None:
        return least(self.now, self.max_cost)


class Margin(Struct, frozen=True):
    """What is left under one budget or balance, in a hold's unit."""

    part: WindowTotal | AccountFunds
    left: int  # Both of these are still to be divided by `factor`.
    held: int
    factor: int = 1

    def really_left(self, drift: Drift) -> int:
        used = drift(self.part, "spent") + drift(self.part, "held") - drift(self.part, "figure")
        return (self.left - used) // self.factor


def margins(tx: Transaction, hold: Hold, limits: Limits) -> list[Margin]:
    found = []
    for limit in limits.budgets:
        unit = limit.unit or hold.unit
        if (factor := budgets.weight(unit, hold)) and budgets.covers(limit, hold.payer.provider, hold.operation):
            total = budgets.total_for(tx, limit, unit, tx.now)
            found.append(
                Margin(total, (limit.amount + total.granted) * ONE - total.spent - total.held, total.held, factor)
            )
    funds = account_of(tx, hold.payer).funds.get(hold.unit)
    if funds and funds.figure is not None and not limits.ignores_balance:
        found.append(Margin(funds, funds.figure - limits.keep, funds.pending))
    return found


def headroom(tx: Transaction, hold: Hold, limits: Limits) -> Headroom:
    pairs = []
    for margin in margins(tx, hold, limits):
        pairs.append((margin.left // margin.factor, (margin.left + margin.held) // margin.factor))
        # A size need not follow every other call, but it must not come from figures that are far out of date.
        counters, slack = (
            ("spent", "held") if isinstance(margin.part, WindowTotal) else ("figure",),
            abs(margin.left) // 20,
        )
        tx.relies_on(margin.part, counters, rise=slack, fall=slack, only_if_old=True)
    factor = budgets.weight(limits.max_cost.unit or hold.unit, hold) if limits.max_cost else 0
    max_cost = limits.max_cost.amount * ONE // factor if limits.max_cost and factor else None
    return Headroom(least(*(now for now, _ in pairs)), least(*(later for _, later in pairs)), max_cost)


def sized(amount: int, sizing: Sizing, room: Headroom) -> int:
    left = room.once_settled if sizing.after_holds else room.now
    target = least(None if left is None else left // sizing.share, room.max_cost)
    return amount if target is None or amount <= target else min(amount, max(sizing.least, min(sizing.most, target)))

"""Picks the size of a hold that may be smaller than its quote, because the gateway can limit the call's output."""

from msgspec import Struct

from gateway.ledger import budgets
from gateway.ledger.accounts import account_of
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Hold
from gateway.ledger.transaction import Transaction
from gateway.money import ONE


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
        return _least(self.now, self.max_cost)


def headroom(tx: Transaction, hold: Hold, limits: Limits) -> Headroom:
    pairs: list[tuple[int, int]] = []
    for limit in limits.budgets:
        unit = limit.unit or hold.unit
        if (factor := budgets.weight(unit, hold)) and budgets.covers(limit, hold.payer.provider, hold.operation):
            total = budgets.total_for(tx, limit, unit, tx.now)
            unspent = (limit.amount + total.granted) * ONE - total.spent
            pairs.append(((unspent - total.held) // factor, unspent // factor))
    funds = account_of(tx, hold.payer).funds.get(hold.unit)
    if funds and funds.figure is not None and not limits.ignores_balance:
        pairs.append((funds.figure - limits.keep, funds.figure + funds.pending - limits.keep))
    factor = budgets.weight(limits.max_cost.unit or hold.unit, hold) if limits.max_cost else 0
    max_cost = limits.max_cost.amount * ONE // factor if limits.max_cost and factor else None
    return Headroom(_least(*(now for now, _ in pairs)), _least(*(later for _, later in pairs)), max_cost)


def sized(amount: int, sizing: Sizing, room: Headroom) -> int:
    left = room.once_settled if sizing.after_holds else room.now
    target = _least(None if left is None else left // sizing.share, room.max_cost)
    return amount if target is None or amount <= target else min(amount, max(sizing.least, min(sizing.most, target)))


def _least(*amounts: int | None) -> int | None:
    return min((amount for amount in amounts if amount is not None), default=None)

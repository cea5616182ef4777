"""Picks the size of a hold that may be smaller than its quote, because the gateway can limit the call's output."""

from msgspec import Struct

from gateway.ledger import budgets, totals
from gateway.ledger.accounts import account_of
from gateway.ledger.budgets import Limits
from gateway.ledger.records import AccountFunds, Hold, WindowTotal
from gateway.ledger.transaction import Drift, Transaction
from gateway.money import ONE, divide_up, least


class TokensHeld(Struct, frozen=True):
    """How a call's tokens follow from its hold, as its output limit decides both."""

    input: int
    answers: int  # The tokens that each one in its limit allows.
    fixed: int  # Its hold with no output.
    rate: int  # For a million tokens of its limit.

    def within(self, amount: int) -> int:
        return self.input + (amount - self.fixed) * 1_000_000 // self.rate * self.answers

    def largest_hold(self, tokens: int) -> int:
        return self.fixed + divide_up((tokens - self.input) // self.answers * self.rate, 1_000_000)


class Sizing(Struct, frozen=True):
    least: int
    most: int  # The largest hold that is smaller than the quote.
    share: int = 1  # It takes at most one in this many parts of what is left.
    after_holds: bool = False  # What other calls hold counts as left, as this call can wait for them.
    tokens: TokensHeld | None = None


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


def margins(tx: Transaction, hold: Hold, limits: Limits, *, of_tokens: bool = False) -> list[Margin]:
    """Of what can refuse the call. In shadow mode, of what would."""
    found = []
    for limit in limits.budgets:
        unit = limit.unit or hold.unit
        factor = ONE * ONE * totals.counts_tokens(unit, hold) if of_tokens else totals.weight(unit, hold)
        binds = limit.mode != "shadow" if limits.only_watches else limits.enforces(limit)
        if factor and binds and (value := budgets.value_for(tx, limit, unit, hold)) is not None:
            total = budgets.total_for(tx, limit, unit, tx.now, value).sums
            left = (limit.amount + total.granted) * ONE - total.spent - total.held
            found.append(Margin(total, left, total.held, factor))
    funds = account_of(tx, hold.payer).funds.get(hold.unit)
    if funds and funds.figure is not None and not (limits.ignores_balance or of_tokens):
        found.append(Margin(funds, funds.figure - limits.keep, funds.pending))
    return found


def headroom(tx: Transaction, hold: Hold, limits: Limits, sizing: Sizing) -> Headroom:
    pairs = [_room_under(tx, margin) for margin in margins(tx, hold, limits)]
    for margin in margins(tx, hold, limits, of_tokens=True) if hold.tokens else ():
        now, later = (
            sizing.tokens.largest_hold(tokens) if sizing.tokens else hold.amount * (tokens >= hold.tokens)
            for tokens in _room_under(tx, margin)
        )
        pairs.append((now, later))
    factor = totals.weight(limits.max_cost.unit or hold.unit, hold) if limits.max_cost else 0
    max_cost = limits.max_cost.amount * ONE // factor if limits.max_cost and factor else None
    return Headroom(least(*(now for now, _ in pairs)), least(*(later for _, later in pairs)), max_cost)


def _room_under(tx: Transaction, margin: Margin) -> tuple[int, int]:
    # A size need not follow every other call, but it must not come from figures that are far out of date.
    counters, slack = ("spent", "held") if isinstance(margin.part, WindowTotal) else ("figure",), abs(margin.left) // 20
    tx.relies_on(margin.part, counters, rise=slack, fall=slack, only_if_old=True)
    return margin.left // margin.factor, (margin.left + margin.held) // margin.factor


def sized(amount: int, sizing: Sizing, room: Headroom) -> int:
    left = room.once_settled if sizing.after_holds else room.now
    target = least(None if left is None else left // sizing.share, room.max_cost)
    return amount if target is None or amount <= target else min(amount, max(sizing.least, min(sizing.most, target)))

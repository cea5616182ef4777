from collections import Counter

import pytest

from gateway.ledger import accounts, affording, meters, published_budgets, settlement, totals, tracking
from gateway.pricing import quotes
from tests.simulation.world import STORMY, run_episode


def test_the_promise_holds():
    counts = sum(map(run_episode, range(20)), Counter())
    assert counts.keys() >= {
        *STORMY,
        "team_budget",
        "call_limit",
        "account_balance",
        "ledger_unavailable",
        "refund",
        "lost after",
    }


def test_a_seed_replays_exactly():
    assert run_episode(3) == run_episode(3)


def trust_the_reading(funds, shown, binding, shown_up_to):
    funds.figure = shown


def always_assume_the_worst(funds, shown, binding, shown_up_to):
    funds.recent = [change for change in funds.recent if change.until > shown_up_to]
    funds.figure = shown - funds.reserved - funds.pending - sum(max(0, change.amount) for change in funds.recent)


def never_refund(tx, hold, kind, cost, note, calls=0, tokens=None, charge=settlement.charge):
    if kind != "refund":
        charge(tx, hold, kind, cost, note, calls, tokens)


def forget_holds(total, entry, now, add=totals.add_entry):
    add(total, entry, now)
    total.held = 0


BROKEN_RULES = {
    "the account was overspent": (accounts, "_clamp", trust_the_reading),
    "an affordable call was refused": (accounts, "_clamp", always_assume_the_worst),
    "admitted past a budget": (affording, "_by_window", lambda *_: []),
    "overspent": (meters, "afford", lambda *_, **__: (None, None)),
    "the provider billed|an affordable call": (settlement, "charge", never_refund),
    "admitted past a budget|was overspent": (affording, "_rely", lambda *_: None),
    "past a rolling window|a span admitted": (totals, "freed_at", lambda total, slot: slot.start + total.rolling // 2),
    "past a rolling window|a span admitted|lacks": (tracking, "add_differences", lambda *_: None),
    "admitted past|overspent|not the sum": (published_budgets, "rename_teams", lambda *_, **__: None),
    "rolling window of tokens|more tokens": (quotes, "most_tokens", lambda *_: 1),
    "not the sum of its entries": (totals, "add_entry", forget_holds),
}
# These only save time.
SEEDS_THAT_CAUGHT_ONE = {
    "the account was overspent": [19],
    "an affordable call was refused": [20],
    "overspent": [11],
    "admitted past a budget|was overspent": [9],
}


@pytest.mark.parametrize(("finding", "rule"), BROKEN_RULES.items(), ids=BROKEN_RULES)
def test_a_broken_rule_is_caught(monkeypatch, finding, rule):
    monkeypatch.setattr(*rule)
    with pytest.raises(AssertionError, match=rf"(?s)seed \d+: .*({finding})"):
        list(map(run_episode, [*SEEDS_THAT_CAUGHT_ONE.get(finding, ()), *range(40)]))

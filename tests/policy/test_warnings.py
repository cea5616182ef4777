import tracemalloc

import pytest

from gateway import PolicyError
from gateway.money import ONE, Quantity
from gateway.policy import schema

GENERIC = "providers:\n  api:\n    profile: generic\n    base_url: https://a.example/api/v1\n    secret: s\n"
PRICED = "    operations: {make: {route: POST /make, cost: 1}}\n"
ROW = "providers: {bithuman: {operations: {agent.generate: {cost: {by: model, prices: {%s: 900}}}}}}"
SUBSCRIBED = "providers: {apertis: {secret: sk-sub-1}}\nteams: {a: {budgets: [%s]}}"


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            GENERIC + PRICED + "teams:\n  a: {max_session_length: 30}",
            ":9: teams.a.max_session_length: `30` has no unit",
        ),
        (GENERIC + PRICED + "    timeout: 5000", "read as seconds"),
        (GENERIC + PRICED + "    balance: {max_stale: 1M}", "read as minutes, not months"),
        (GENERIC + PRICED + "    retry: {deadline: 1.30h}", "4680 seconds"),
        (GENERIC + "    operations: {a: {route: /a, cost: 1}, b: {route: /b, cache: 5}}", "operations.b.cache"),
        (GENERIC + "    operations: {a: {route: POST /api/v1/a, cost: 1}}", "stands for /api/v1/api/v1/a"),
        (GENERIC + "    operations: {a: {route: POST /v1/a, cost: 1}}", "take /v1 out of one of them"),
        ("providers: {apertis: {base_url: 'https://api.apertis.ai/v1'}}", "stands for /v1/v1/chat/completions"),
        (GENERIC + "    budgets: [5/day]", "no operation has a `cost`"),
        (GENERIC + "teams: {a: {budgets: [5/day]}}", "the budgets of team a count none"),
        (SUBSCRIBED % "40 USD/week", "add a budget in quota"),
        (SUBSCRIBED % "40/week", "name its unit"),
        (SUBSCRIBED.replace("sk-sub-", "sk-") % "300 quota/month", "counts none of its calls"),
        (
            GENERIC + "    operations: {a: {route: /a, cost: {per_million_tokens: {input: 1, output: 2}}}}",
            "cut off at 4,096",
        ),
        (ROW % "essense-2", "adds a row beside `essence-2`"),
    ],
)
def test_a_warning_says_how_the_policy_is_read(load, text, warning):
    assert warning in load(text).warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        GENERIC + PRICED + "    timeout: 30s\n    balance: {lag: 0, ttl: 1.5h, max_stale: 5MIN}\n    budgets: [5/day]",
        GENERIC + "    operations: {a: {route: POST /v10/a, cost: 1}}",
        SUBSCRIBED % "40 USD/week, 300 quota/month",
        ROW % "essence-3",
        SUBSCRIBED.replace("sk-sub-", "sk-") % "40 USD/week",
    ],
)
def test_a_clear_policy_has_none(load, text):
    assert load(text).warnings == []


def test_an_amount_may_be_written_with_its_own_unit(load):
    cost = "{by: size, default: 5m, prices: {5m: $0.04, default: 0.5 USD, b: {per_million_tokens: {input: $3}}}}"
    provider = load(
        GENERIC + f"    unit: USD\n    keep: $5\n    operations: {{a: {{route: /a, cost: {cost}}}}}"
    ).providers["api"]
    prices = provider.operations["a"].cost.prices
    assert (provider.keep, prices["5m"].per_call, prices["default"].per_call) == (5 * ONE, ONE // 25, ONE // 2)
    assert prices["b"].per_million_tokens.input == 3 * ONE
    bithuman = load("providers: {bithuman: {keep: 100 credits, usd_per_unit: $0.02}}").providers["bithuman"]
    assert (bithuman.keep, bithuman.usd_per_unit) == (100 * ONE, ONE // 50)


@pytest.mark.parametrize(
    "setting", ["keep: $5", "operations: {agent.generate: {cost: $2.50}}", "usd_per_unit: 2 credits"]
)
def test_an_amount_in_another_unit_is_a_fault(faults, setting):
    assert "p.yaml:2: providers.bithuman." in (fault := faults(f"providers: {{bithuman: {{{setting}}}}}"))
    assert "but is counted in" in fault


def test_a_budget_may_be_written_as_in_the_flag(load, faults):
    budgets = load("teams: {a: {budgets: [1000/day, $40 per week, 5 calls / hourly]}}").teams["a"].budgets
    assert [(budget.limit, budget.per) for budget in budgets] == [
        (Quantity(1000 * ONE), "day"),
        (Quantity(40 * ONE, "USD"), "week"),
        (Quantity(5 * ONE, "calls"), "hour"),
    ]
    assert "like 1000/day" in faults("teams: {a: {budgets: [1,000/day]}}")


@pytest.mark.parametrize(
    "own", ["{route: POST /v1/faces, cost: 1}", "{route: /v1/faces/**, cost: 1}", "{route: /v1/**, cost: 1}"]
)
def test_a_policy_keeps_a_route_that_the_profile_has_since_learnt(load, own):
    provider = load(f"providers: {{faces: {{operations: {{mine: {own}}}}}}}").providers["faces"]
    assert "face.create" not in provider.operations


def aliased(first, team):
    return f"teams:\n  t0: {first}\n" + "".join(f"  t{n}: {team}\n" for n in range(1, 1000))


@pytest.mark.parametrize(
    "text",
    [
        aliased("{budgets: &b [%s]}" % ("{limit: lots, per: day}, " * 300), "{budgets: *b}"),
        aliased("{budgets: &b [%s]}" % ("{limit: 5 bananas, per: day}, " * 300), "{budgets: *b}"),
        aliased("{budgets: &b [%s]}" % ("5 bananas/day, " * 300), "{budgets: *b}"),
        aliased("{keys: &b [%s]}" % ("a b, " * 300), "{keys: *b}"),
        aliased("&t {" + "".join(f"k{n}: 1, " for n in range(300)) + "}", "{<<: *t}"),
    ],
    ids=["amounts", "units", "short budgets", "keys", "unknown keys"],
)
def test_a_fault_that_aliases_repeat_is_reported_without_reading_every_copy(load, text, monkeypatch):
    read = []
    monkeypatch.setattr(schema.Budget, "_trimmed", classmethod(lambda cls, given: read.append(1) or given))
    tracemalloc.start()
    try:
        with pytest.raises(PolicyError) as raised:
            load(text)
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()
    assert 1 <= len(raised.value.faults) <= 20
    assert len(read) < 5000

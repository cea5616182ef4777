from decimal import Decimal

import pytest
import respx

from tests.providers.support import (
    BEARER,
    CHAT,
    KEY,
    MESSAGES,
    SMALL_CHAT,
    Scripted,
    chat,
    cost,
    policy,
    post,
    remaining,
    scripted,
    spent,
)
from tests.support.rig import exact, reason

pytestmark = pytest.mark.anyio

BALANCE = "/v1/dashboard/billing/credits"
SUBSCRIPTION = "sk-sub-the-real-secret"
USAGE = '{"usage": {"prompt_tokens": 9, "completion_tokens": 20%s}}'


async def opened(rig, secret="$secret", limit="1000 USD", **settings):
    box = await rig.sandbox("apertis", **settings)
    return box, await rig.gateway(policy("apertis", limit=limit, secret=secret))


async def until_refused(gateway, model="per-call"):
    """How many calls pass."""
    for passed in range(20):
        if (reply := await chat(gateway, model)).status_code != 200:
            assert reason(reply) == (402, "account_balance")
            return passed
    raise AssertionError("nothing was refused")


@pytest.mark.parametrize(
    ("settings", "calls"),
    [
        ({"balance": "0.05"}, 5),  # the key's limit reads "unlimited"
        ({"balance": "0.05", "key_limit": "0.03"}, 3),
        ({"balance": "0.02", "key_limit": "0.03"}, 2),
        ({"key_limit": "0.05", "monthly_limit": "0.04"}, 4),
        ({"monthly_limit": "0.04"}, 4),
        ({"balance": "0.02", "quota": 900}, 2),  # the plan is the account's, not this key's
        ({"legacy_shape": True, "key_limit": "0.03"}, 3),
        ({"legacy_shape": True, "monthly_limit": "0.02"}, 2),
    ],
)
async def test_a_pay_as_you_go_key_stops_at_the_least_of_its_limits(rig, settings, calls):
    box, gateway = await opened(rig, **settings)
    assert await until_refused(gateway) == calls
    await rig.clock.advance(11)
    assert await until_refused(gateway) == 0
    assert box.count("POST", CHAT) == calls
    assert await spent(gateway) == box.billed


async def test_an_unlimited_key_in_the_earlier_shape_is_bound_by_budgets_alone(rig):
    _, gateway = await opened(rig, legacy_shape=True, balance=5)
    assert remaining(await chat(gateway)) == 1000


@pytest.mark.parametrize(
    ("settings", "on_quota", "on_dollars"),
    [
        ({}, 2, 0),
        ({"subscription_status": "cancelled"}, 2, 0),
        ({"subscription_status": "suspended", "fallback": True}, 0, 0),
        ({"quota": None}, 0, 0),
        ({"fallback": True}, 2, 5),
        ({"fallback": True, "fallback_limit": "0.03"}, 2, 3),
        ({"fallback": True, "fallback_limit": 9}, 2, 5),
        ({"fallback": True, "fallback_limit": 0}, 2, 0),
    ],
)
async def test_a_subscription_spends_quota_and_then_what_dollars_it_may(rig, settings, on_quota, on_dollars):
    box, gateway = await opened(rig, SUBSCRIPTION, **{"quota": 2, "balance": "0.05"} | settings)
    assert await until_refused(gateway) == on_quota + on_dollars == box.count("POST", CHAT)
    await rig.clock.advance(6)
    assert box.quota_used == on_quota
    assert await spent(gateway) == box.billed == on_dollars * Decimal("0.01")


async def test_quota_goes_by_multiplier_and_can_be_budgeted(rig):
    box, gateway = await opened(rig, "sk-sub_other-spelling", limit="6 quota", quota=900)
    assert [cost(await chat(gateway, model)) for model in ("large", "small", "free")] == [2.5, 1, 0]
    await chat(gateway, "large:web", stream=True)
    assert reason(await chat(gateway)) == (402, "team_budget")
    assert reason(await chat(gateway, "unpriced")) == (403, "denied")
    assert await spent(gateway) == box.quota_used == 6


async def test_dollars_come_back_if_the_quota_paid_after_all(rig):
    box, gateway = await opened(rig, SUBSCRIPTION, quota=0, fallback=True)
    await chat(gateway, "free")
    box.configure(quota=5)
    assert cost(await chat(gateway)) == SMALL_CHAT
    await rig.clock.advance(1)
    assert await spent(gateway) == box.billed == 0


async def test_a_call_split_between_quota_and_dollars_keeps_its_charge(rig):
    _, gateway = await opened(rig, SUBSCRIPTION, quota=1, fallback=True)
    entries = [{"billed_to": "subscription_and_credits", "charged_usd": None}]
    with respx.mock(assert_all_called=False) as mock:
        record = mock.get(path__startswith="/v1/requests/")
        record.respond(json={"data": {"total_charged_usd": 0, "entries": entries}})
        mock.route(host="127.0.0.1").pass_through()
        charged = cost(await chat(gateway, "large"))
        await rig.clock.advance(1)
    assert record.call_count == 1
    assert await spent(gateway) == charged > 0


@pytest.mark.parametrize(
    ("payg", "left"),
    [
        ({"account_credits": "4.5", "token_remaining": "unlimited"}, Decimal("4.5")),
        ({"account_credits": 9, "token_remaining": 0, "token_is_unlimited": True}, 9),
        ({"account_credits": 9, "token_monthly_limit_usd": 5}, 5),
        ({"account_credits": 9, "token_monthly_limit_usd": None}, 9),
        ({"account_credits": 9, "token_remaining": "NaN"}, None),
        ({"account_credits": 9, "token_monthly_limit_usd": True}, None),
        ({"account_credits": 9, "token_monthly_limit_usd": 5, "token_monthly_used_usd": -1}, None),
        ({"account_credits": "unlimited"}, None),
        ({}, None),
    ],
)
async def test_a_limit_that_cannot_be_read_is_never_taken_for_no_limit(rig, payg, left):
    _, gateway = await opened(rig)
    with respx.mock as mock:
        mock.get(path=BALANCE).respond(json={"payg": payg})
        mock.route(host="127.0.0.1").pass_through()
        reply = await chat(gateway)
    assert (remaining(reply) == left) if left else (reason(reply) == (503, "balance_unavailable"))


@pytest.mark.parametrize("status", [401, 402, 403])
@pytest.mark.parametrize("keyed", [True, False])
async def test_each_way_of_saying_out_of_money_drops_the_balance(rig, status, keyed):
    box = await rig.sandbox("apertis", out_of_money_status=status)
    gateway = await rig.gateway(policy("apertis") if keyed else "providers: {apertis: {base_url: $apertis}}")
    await chat(gateway)
    await rig.clock.advance(1)
    assert reason(await chat(gateway, "unpriced")) == (403, "denied")  # takes a reading, and spends nothing
    box.configure(balance=0)
    assert reason(await chat(gateway)) == (status, None)
    await rig.clock.advance(1)
    assert reason(await chat(gateway)) == (402, "account_balance")
    box.top_up(1)
    await rig.clock.advance(1)
    assert cost(await chat(gateway)) == SMALL_CHAT


async def test_fallback_models_are_held_at_the_dearest_and_charged_at_the_one_that_answers(rig):
    box, gateway = await opened(rig, limit="0.1")
    assert reason(await chat(gateway, fallback_models=["large"])) == (402, "team_budget")
    assert reason(await chat(gateway, fallback_models=["unpriced"])) == (403, "denied")
    assert cost(await chat(gateway, fallback_models=["large"], max_tokens=50)) == SMALL_CHAT
    box.configure(failing_models=["small"])
    assert cost(await chat(gateway, fallback_models=["large"], max_tokens=50)) == Decimal("0.00069")
    assert await spent(gateway) == box.billed


async def test_a_cheaper_model_in_the_query_string_is_not_what_is_charged(rig):
    box, gateway = await opened(rig)
    assert cost(await chat(gateway, "large", f"{CHAT}?model=free")) == box.billed > 0


LONG = [{"role": "user", "content": "word " * 8000}]
ON, NAMED = {"x-context-compression": "on"}, {"x-compression-model": "large"}


@pytest.mark.parametrize(
    ("fields", "headers", "held_over"),
    [
        ({}, {}, "0.04"),
        ({"model": "code:small"}, {}, "0.04"),
        ({"model": "small:web"}, {}, "0.12"),
        ({"compression": {"enabled": True}}, {}, "0.09"),  # on the dearest of the three cheap summarizers
        ({"compression": {"enabled": True, "model": "small"}}, {}, "0.08"),
        ({"compression": {"enabled": 0}}, {}, "0.09"),
        ({}, ON, "0.09"),
        ({}, ON | NAMED, "0.5"),
        ({"compression": {"enabled": False}}, ON, "0.04"),
        ({"messages": MESSAGES}, ON, "0"),  # below the threshold
        ({"messages": MESSAGES}, ON | {"x-compression-threshold": "1"}, "0.008"),
    ],
)
async def test_searching_and_compressing_raise_the_hold(rig, fields, headers, held_over):
    box, gateway = await opened(rig)
    body = {"model": "small", "messages": LONG, "max_tokens": 1, "stream": True} | fields
    held = cost(await post(gateway, CHAT, headers, **body))
    assert max(box.billed, Decimal(held_over)) <= held < Decimal(held_over) * 3 + Decimal("0.001")
    await rig.clock.advance(1)
    assert await spent(gateway) == box.billed


async def test_prices_are_for_a_thousand_tokens(rig):
    usage = '{"usage": {"prompt_tokens": 1000, "completion_tokens": 1000}}'
    await scripted(rig, "apertis", Scripted(usage))
    gateway = await rig.gateway(policy("apertis", limit="0.05"))
    replies = [await chat(gateway, "medium", max_tokens=1000) for _ in range(20)]
    assert [cost(reply) for reply in replies if reply.is_success] == [Decimal("0.01125")] * 4


@pytest.mark.parametrize("path", ["/v1/models", "/api/v2/models/"])
async def test_either_table_alone_gives_the_same_prices(rig, path):
    box = await rig.sandbox("apertis")
    with respx.mock as mock:
        mock.get(path=path).respond(json={"data": []})
        mock.route(host="127.0.0.1").pass_through()
        gateway = await rig.gateway(policy("apertis"))
    assert cost(await chat(gateway, "medium")) == box.billed > 0


async def test_only_a_row_that_is_marked_free_is_free(rig):
    box, gateway = await opened(rig, limit=0)
    assert {cost(await chat(gateway, model)) for model in ("free", "free-category", "small:free")} == {0}
    assert {reason(await chat(gateway, model)) for model in ("zero-priced", "voice")} == {(403, "denied")}
    assert box.billed == 0


@pytest.mark.parametrize("secret", ["$secret", SUBSCRIPTION])
@pytest.mark.parametrize("charged", [False, True])
async def test_the_record_tells_whether_a_failure_was_free(rig, secret, charged):
    box, gateway = await opened(rig, secret, limit=1000, quota=900, lag=3)
    box.fail(path=CHAT, status=502, charge=charged)
    assert (await chat(gateway)).status_code == 502
    assert await spent(gateway) > 0
    await rig.clock.advance(6)
    assert await spent(gateway) == box.billed + box.quota_used
    assert bool(box.billed + box.quota_used) == charged


@pytest.mark.parametrize("secret", ["$secret", SUBSCRIPTION])
@pytest.mark.parametrize("settings", [{"response_cache_seconds": 60}, {"output_tokens": 0}])
async def test_a_cached_or_empty_answer_is_free(rig, secret, settings):
    box, gateway = await opened(rig, secret, limit=1000, quota=900, **settings)
    charged = sum([cost(await chat(gateway)) for _ in range(3)])
    await rig.clock.advance(2)
    assert await spent(gateway) == box.billed + box.quota_used < charged


async def test_a_code_model_with_no_multiplier_of_its_own_is_held_at_the_highest(rig):
    box, gateway = await opened(rig, SUBSCRIPTION, limit="100 quota", quota=900)
    assert cost(await chat(gateway, "code:small")) >= box.quota_used > 1


@pytest.mark.parametrize(
    ("model", "extra", "headers", "looks_up"),
    [
        ("small", "", {}, False),
        ("small", ', "prompt_tokens_details": {"cached_tokens": 0}', {}, False),
        ("small", ', "prompt_tokens_details": {"cached_tokens": 5}', {}, True),
        ("small", ', "cache_creation_input_tokens": 5', {}, True),
        ("small", "", {"x-actual-model": "preset-on-the-key"}, True),
        ("code:small", "", {}, True),
        ("small", ', "prompt_tokens_details": {"cache_write_tokens": 5}', {}, True),
        ("small", ', "completion_tokens_details": {"audio_tokens": 5}', {}, True),
        ("small", ', "iterations": [{"type": "compaction", "input_tokens": 5}]', {}, True),
        ("small", "", {"x-compression-applied": "true"}, True),
    ],
)
async def test_the_record_decides_where_list_prices_may_not(rig, model, extra, headers, looks_up):
    await scripted(rig, "apertis", Scripted(USAGE % extra, {"x-apertis-request-id": "r1"} | headers))
    gateway = await rig.gateway(policy("apertis"))
    with respx.mock as mock:
        mock.get(path="/v1/requests/r1").respond(json={"data": {"total_charged_usd": 0.5}})
        mock.route(host="127.0.0.1").pass_through()
        await chat(gateway, model)
        await rig.clock.advance(1)
    assert await spent(gateway) == (Decimal("0.5") if looks_up else SMALL_CHAT)


async def test_the_catalogue_is_read_page_by_page_and_odd_rows_have_no_price(rig):
    prices = {"input_price": 0.001, "output_price": 0.002}
    odd = {
        "by-the-second": prices | {"charge_type": "Pay Per Second"},
        "negative": prices | {"input_price": -1},
        "half": {"input_price": 1},
        "empty": {"charge_type": "Pay Per Request"},
    }
    await scripted(rig, "apertis", Scripted(USAGE % ""))
    with respx.mock as mock:
        for offset, rows in ((0, odd), (4, {"last": prices})):
            models = [{"model_id": name} | row for name, row in rows.items()]
            page = {"data": {"models": models, "pagination": {"has_more": not offset}}}
            mock.get(path="/api/v2/models/", params={"offset": offset}).respond(json=page)
        mock.route(host="127.0.0.1").pass_through()
        gateway = await rig.gateway(policy("apertis"))
    assert cost(await chat(gateway, "last")) == SMALL_CHAT
    assert {reason(await chat(gateway, name)) for name in odd} == {(403, "denied")}


async def test_embeddings_and_reranking_are_charged_for_input_alone(rig):
    box, gateway = await opened(rig, limit="0.00002")
    assert cost(await post(gateway, "/v1/embeddings", model="embed", input="Hello")) > 0
    assert cost(await post(gateway, "/v1/rerank", model="embed", query="Hello", documents=["a", "b"])) > 0
    assert await spent(gateway) == box.billed


async def test_refusals_take_the_shape_of_the_route(rig):
    _, gateway = await opened(rig, balance=0)
    error = exact(await chat(gateway))["error"]
    assert (error["type"], error["code"]) == ("billing_error", "insufficient_balance")
    reply = await gateway.client.post("/v1/messages", json={"model": "small"}, headers={"x-api-key": KEY})
    assert (reply.status_code, reply.json()["type"]) == (402, "error")
    reply = await gateway.client.get("/v1/models", headers={"x-api-key": "wrong"})
    assert (reply.status_code, reply.json()["error"]["code"]) == (401, "invalid_api_key")
    assert (await gateway.client.get("/v1/models", headers=BEARER)).status_code == 200

"""What calls cost through a running gateway."""

import pytest
from starlette.responses import Response
from structlog.testing import capture_logs

from gateway.money import ONE
from gateway.policy.costs import Cost, rows
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.sandbox import create_sandbox
from gateway.watchers import live_prices
from tests.support.rig import GENERATE, SECRET, reason

pytestmark = pytest.mark.anyio

ADD, VIDEO, DYNAMICS = "/v1/agent/A1/models", "/v1/video/generate", "/v1/dynamics/generate"
PRICES = [  # model, version, then the price to generate an agent and to add the model to one
    ("essence-1", None, 250, 250),
    ("expression-1", None, 250, 0),
    ("essence-2", None, 500, 500),
    ("essence-2-max", None, 500, 500),
    ("expression-2", None, 2000, 2000),
    ("essence", None, 250, 250),
    ("essence", "v1", 250, 250),
    ("essence", "v2", 500, 500),
    ("expression", None, 250, 0),
    ("expression", "v1", 250, 0),
    ("expression", "v2", 2000, 2000),
    ("essence-1", "v2", 250, 250),
    ("expression-2", "v1", 2000, 2000),
    ("essence", "v3", 500, 500),
    ("auto", None, 2000, 2000),
    ("essence-9", None, 2000, 2000),
    (None, None, 250, 2000),
    (None, "v2", 2000, 2000),
]
VIDEO_PRICES = {"essence-1": 4, "essence-2": 8, "expression-1": 8, "expression-2": 8, "essence-2-max": 16, "new": 16}
KEYED = """
providers: {bithuman: {base_url: $bithuman, secret: $secret, operations: {%s}}}
teams: {a: {keys: [key-a], budgets: {limit: %s, per: day}, deny: video.*}}
"""


def encoded(way, fields):
    fields = {name: value for name, value in {"agent_id": "A1", **fields}.items() if value}
    return {"files": {name: (None, value) for name, value in fields.items()}} if way == "files" else {way: fields}


@pytest.mark.parametrize("live", [True, False], ids=["live", "profile"])
@pytest.mark.parametrize("way", ["json", "data", "files"], ids=["json", "form", "multipart"])
async def test_every_one_time_price(rig, way, live):
    box = await rig.sandbox()
    if not live:
        box.fail(path="/v1/pricing", status=404, times=None)
    gateway = await rig.gateway(KEYED.replace(", deny: video.*", "") % ("", 0))

    async def price(path, **fields):
        reply = await gateway.client.post(path, headers={"api-secret": "key-a"}, **encoded(way, fields))
        return reply.json()["error"]["details"]["required"] if reply.status_code == 402 else box.billed

    for model, version, *expected in PRICES:
        assert [await price(path, model=model, version=version) for path in (GENERATE, ADD)] == expected, model
    assert {model: await price(VIDEO, model=model) for model in VIDEO_PRICES} == VIDEO_PRICES
    assert await price(DYNAMICS, model="expression-2") == 250
    assert (box.count("POST", GENERATE), box.count("POST", ADD)) == (0, 3)


async def test_a_field_given_twice_is_held_at_the_dearer_value(rig):
    box = await rig.sandbox(balance=1999)
    gateway = await rig.gateway()
    for body in ('{"model": "expression-2", "model": "essence-1"}', '{"model": "essence-1", "model": "expression-2"}'):
        reply = await gateway.client.post(GENERATE, content=body, headers={"api-secret": SECRET})
        assert reason(reply) == (402, "account_balance")
    assert box.count("POST", GENERATE) == 0


async def quote(gateway, operation="agent.generate", **body):
    return (await gateway.post("/_gateway/quote", "key-a", operation=operation, body=body)).json()


async def test_a_quote_decides_as_the_call_would_and_spends_nothing(rig):
    box = await rig.sandbox(balance=5000)
    gateway = await rig.gateway(KEYED % ("", 600))
    assert await quote(gateway, model="essence-2") == {
        "provider": "bithuman",
        "operation": "agent.generate",
        "cost": 500,
        "unit": "credits",
        "priced_as": "essence-2",
        "allowed": True,
        "remaining": 100,
    }
    assert (await gateway.figures("key-a"), box.count("POST", GENERATE)) == ((0, 0, 600), 0)
    await gateway.generate("key-a")
    answer, refused = await quote(gateway, model="essence-2"), await gateway.generate("key-a", model="essence-2")
    assert (answer["allowed"], answer["status"], answer["reason"]) == (False, *reason(refused))
    assert answer["message"] == refused.json()["error"]["message"]
    assert (await quote(gateway, "video.generate"))["reason"] == "denied"
    assert (await quote(gateway, "agent.list"))["cost"] == 0
    assert (await quote(gateway, "session.cloud", model="essence-1"))["per_minute"] == 2


async def test_a_quote_by_path_and_bad_questions(rig):
    await rig.sandbox()
    gateway = await rig.gateway(KEYED % ("", 600))

    async def ask(key="key-a", **question):
        return await gateway.client.post("/_gateway/quote", json=question, headers={"api-secret": key})

    assert (await ask(path="/v1//dynamics/generate/")).json()["cost"] == 250
    assert (await ask(path="/v1/new")).json()["reason"] == "unlisted_route"
    assert "did you mean `agent.generate`?" in (await ask(operation="agent.genrate")).text
    assert reason(await ask("wrong", operation="agent.generate")) == (401, "bad_key")
    for question in ({}, {"operation": 1}, {"op": "x"}, {"path": "/%00"}, {"path": "/a", "provider": "x"}):
        assert reason(await ask(**question)) == (400, "bad_request")


async def costs(gateway, *models):
    return [(await quote(gateway, model=model))["cost"] for model in models]


async def refresh(rig):
    await rig.clock.jump_to(rig.clock.now() + 301)


async def test_the_policy_overrides_live_prices_which_override_the_profile(rig):
    await rig.sandbox(prices={"agent.essence-1": 260, "agent.essence-2": 600, "agent.expression-2": 3000})
    gateway = await rig.gateway(KEYED % ("agent.generate: {cost: {by: model, prices: {essence-2: 7}}}", 1))
    assert await costs(gateway, "essence-2", "essence-1", "essence", "auto", None) == [7, 260, 260, 3000, 250]
    await rig.edit(gateway, KEYED % ("agent.generate: {cost: 9}", 1))
    assert await costs(gateway, "essence-2", "auto") == [9, 9]
    await rig.edit(gateway, KEYED % ("", 1))
    assert await costs(gateway, "essence-2") == [600]


async def test_a_change_is_read_in_the_background_and_logged_once(rig):
    box = await rig.sandbox()
    gateway = await rig.gateway(KEYED % ("", 1))
    box.configure(prices={"dynamics": 300})
    with capture_logs() as logged:
        assert (await quote(gateway, "dynamics.generate"))["cost"] == 250
        await refresh(rig)
        await refresh(rig)
    assert (await quote(gateway, "dynamics.generate"))["cost"] == 300
    changes = [(line["operation"], line["was"], line["now"]) for line in logged if line["event"] == "price changed"]
    assert (changes, box.count("GET", "/v1/pricing")) == ([("dynamics.generate", "250", "300")], 3)


async def test_a_bad_table_leaves_the_last_good_one(rig):
    box, spoilt = create_sandbox("bithuman", clock=rig.clock.now, prices={"agent.essence-2": 600}), []

    async def provider(scope, receive, send):
        await (spoilt.pop() if spoilt and scope.get("path") == "/v1/pricing" else box)(scope, receive, send)

    await rig.serve(provider, "bithuman")
    gateway = await rig.gateway(KEYED % ("", 1))
    table = '{"data": {"agent_generation": {"by_model": {"essence-2": %s, "essence-1": 250}}}}'
    bodies = [table % price for price in ("0", "-1", "NaN", "null", "true", '"free"', "1e99", "[]", '{"rate": 0}')]
    for reply in (Response(status_code=500), *map(Response, ["<html>", "[]", '{"data": {}}', *bodies])):
        spoilt.append(reply)
        await refresh(rig)
        assert (spoilt, await costs(gateway, "essence-2", "essence-1")) == ([], [600, 250])


async def test_live_prices_do_not_follow_a_provider_to_another_address(rig):
    await rig.sandbox(prices={"agent.essence-2": 1})
    gateway = await rig.gateway(KEYED % ("", 1))
    assert await costs(gateway, "essence-2") == [1]
    (await rig.sandbox()).fail(path="/v1/pricing", status=404, times=None)
    await rig.edit(gateway, KEYED % ("", 1))
    assert await costs(gateway, "essence-2") == [500]


def test_a_live_zero_is_ignored_at_any_depth(load):
    upstream, live = CompiledPolicy(load("")).first, live_prices.LivePrices()
    table = {"essence-1": "0", "essence-2": "600", "essence": {"by": "version", "prices": {"v1": "0"}}}
    costs = {"agent.generate": Cost(by="model", prices=table), "dynamics.generate": Cost(per_call="0")}
    with capture_logs() as logged:
        live_prices._update(upstream, live, {"credits": costs})
    agent, dynamics = (rows(live_prices.cost_of(upstream, live, "credits", name)) for name in costs)
    assert [agent[row].per_call // ONE for row in ("essence-1", "essence v1", "essence-2")] == [250, 250, 600]
    assert dynamics[""].per_call == 250 * ONE
    assert [line["event"] for line in logged].count("ignored a live price of zero") == 3

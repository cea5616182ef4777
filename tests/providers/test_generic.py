import re
from decimal import Decimal
from pathlib import Path

import pytest
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from tests.providers.support import KEY, SMALL_CHAT, Scripted, chat, cost, policy, post, remaining, spent
from tests.support.rig import SECRET, exact, reason

pytestmark = pytest.mark.anyio

PAGE = Path(__file__).parents[2] / "docs/reference/providers/generic.md"


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]


class Pictures:
    """The API of the worked example."""

    def __init__(self, credits):
        self.credits = credits
        self.app = Starlette(routes=[Route("/{path:path}", self.answer, methods=["GET", "POST"])])

    async def answer(self, request):
        assert request.headers["x-api-key"] == SECRET
        if request.method == "GET":
            return JSONResponse({"account": {"credits": self.credits}})
        charge = 1 if request.url.path == "/v1/upscale" else {"small": 2, "large": 8}[(await request.json())["size"]]
        self.credits -= charge
        return JSONResponse({"id": "p1"}, headers={"x-credits-used": str(charge)})


@pytest.fixture
async def example(rig, monkeypatch):
    pictures = Pictures(100)
    monkeypatch.setenv("PICTURES_URL", await rig.serve(pictures.app))
    monkeypatch.setenv("PICTURES_SECRET", SECRET)
    monkeypatch.setenv("DESIGN_KEY", KEY)
    gateway = await rig.gateway(block("yaml").removeprefix("version: 1\n"))
    gateway.client.headers["x-api-key"] = KEY
    return pictures, gateway


async def test_the_worked_example_does_what_its_page_says(example):
    pictures, gateway = example
    assert cost(await post(gateway, "/v1/upscale")) == 1
    assert [cost(await post(gateway, "/v1/pictures", size="large")) for _ in range(2)] == [8, 8]
    refused = await post(gateway, "/v1/pictures", size="large")
    assert reason(refused) == (402, "team_budget")
    assert refused.text == re.sub(r'(?<=[:,])\s+(?=["{\d]|false)', "", block("json")).strip()
    assert cost(await post(gateway, "/v1/pictures", size="small")) == 2
    assert await spent(gateway) == 100 - pictures.credits == 19
    assert (await gateway.client.get("/v1/pictures/p1")).status_code == 200
    assert reason(await post(gateway, "/v1/keys")) == (403, "denied")
    assert reason(await post(gateway, "/v1/other")) == (403, "unlisted_route")


async def test_the_balance_is_read_from_its_path(example):
    pictures, gateway = example
    pictures.credits = 7
    assert reason(await post(gateway, "/v1/pictures", size="large")) == (402, "account_balance")
    assert remaining(await post(gateway, "/v1/pictures", size="small")) == 7


async def test_with_no_balance_route_budgets_alone_apply(rig):
    await rig.serve(upstream := Scripted(), "shop")
    gateway = await rig.gateway(policy("shop", "profile: generic, operations: {buy: {route: /buy, cost: 0.1}}", "0.3"))
    replies = [await post(gateway, "/buy") for _ in range(4)]
    assert [reply.status_code for reply in replies] == [200, 200, 200, 402]
    error = exact(replies[3])["error"]
    assert (error["code"], error["details"]["required"], upstream.calls) == ("team_budget", Decimal("0.1"), 3)


async def test_an_error_template_keeps_its_types(rig):
    await rig.serve(Scripted(), "shop")
    template = """{a: [true, 'true', -1, 1.5, 007], b: '{status}', c: 'E{status} {reason} {other}'}"""
    gateway = await rig.gateway(policy("shop", f"profile: generic, error: {template}"))
    reply = await gateway.client.get("/")
    assert reply.json() == {"a": [True, "true", -1, 1.5, "007"], "b": 401, "c": "E401 bad_key {other}"}


async def test_one_budget_in_dollars_spans_every_provider(rig):
    boxes = {name: await rig.sandbox(name) for name in ("bithuman", "agenthuman", "apertis", "faces")}
    gateway = await rig.gateway(f"""
        providers:
          bithuman: {{base_url: $bithuman, secret: $secret}}
          agenthuman: {{base_url: $agenthuman, secret: $secret, usd_per_unit: 0.2}}
          apertis: {{base_url: $apertis, secret: $secret}}
          faces: {{base_url: $faces, secret: $secret}}
        teams:
          research: {{keys: [{KEY}], budgets: [{{limit: 2.75 USD, per: day}}]}}
    """)
    assert cost(await gateway.generate(KEY)) == 250
    assert cost(await chat(gateway, path="/apertis/v1/chat/completions")) == SMALL_CHAT
    await chat(gateway, path="/faces/v1/chat/completions")
    session = (await post(gateway, "/agenthuman/v1/sessions")).json()["session"]["session_id"]
    await rig.clock.advance(1)
    await post(gateway, f"/agenthuman/v1/sessions/{session}/end")
    assert await spent(gateway) == Decimal("2.7") + boxes["apertis"].billed + boxes["faces"].billed
    for path in ("/v1/agent/generate", "/agenthuman/v1/sessions", "/apertis/v1/messages", "/faces/v1/responses"):
        assert reason(await chat(gateway, "large", path)) == (402, "team_budget")

from decimal import Decimal

import pytest

pytestmark = pytest.mark.anyio
SMALL, LARGE, FACE = Decimal("0.00005355"), Decimal("0.0007455"), Decimal("0.00113325")  # for 11 tokens in, 20 out


async def chat(client, model="ada@small", **fields):
    request = {"model": model, "messages": [{"role": "user", "content": "Hello there"}], **fields}
    return await client.post("/v1/chat/completions", json=request)


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        ("small", SMALL),
        ("ada", SMALL + FACE),
        ("ada@large", LARGE + FACE),
        ("@ada:maestro-1/large", LARGE + FACE),
        ("(@ada | @bob~cy):maestro-1-fast/small", SMALL + 10 * FACE),
    ],
)
async def test_a_chat_costs_the_marked_up_model_and_the_face(stand_in, model, cost):
    box, client = await stand_in("faces", brand="headwaters")
    assert Decimal((await chat(client, model)).headers["x-headwaters-cost-usd"]) == box.billed == cost


@pytest.mark.parametrize(
    ("settings", "model", "status", "billed"),
    [
        ({"plan": "free", "balance": 0}, "ada@small", 402, 0),
        ({"balance": 0}, "ada@small", 200, 0),
        ({"balance": 0}, "ada@large", 402, 0),
        ({"frozen": True}, "ada@small", 402, 0),
        ({"allowance": 0}, "ada@small", 429, 0),
        ({"allowance": 0, "api_fallback": True}, "ada@small", 200, FACE),
        ({"chatgpt": "refusing"}, "ada@small", 422, 0),
        ({"chatgpt": "refusing", "api_fallback": True}, "ada@small", 200, SMALL),
    ],
)
async def test_who_pays_on_each_plan(stand_in, settings, model, status, billed):
    box, client = await stand_in("faces", **{"plan": "pro"} | settings)
    assert ((await chat(client, model)).status_code, box.billed) == (status, billed)


async def test_both_balance_shapes_show_a_frozen_account(stand_in):
    box, client = await stand_in("faces", frozen=True)
    assert (await client.get("/v1/billing/balance")).json()["frozen"]
    box.configure(wrapped=True)
    assert (await client.get("/v1/billing/balance")).json()["data"]["is_frozen"]


@pytest.mark.parametrize(("held", "field", "billed"), [("ok", "usage", SMALL + FACE), ("error", "error", 0)])
async def test_a_held_reply_is_a_200_with_no_cost_header(stand_in, held, field, billed):
    box, client = await stand_in("faces", held=held)
    reply = await chat(client)
    assert (reply.status_code, reply.headers["x-faces-held"], reply.text[0], box.billed) == (200, "1", " ", billed)
    assert field in reply.json()
    assert "x-faces-cost-usd" not in reply.headers


async def test_a_stream_opens_with_a_keep_alive_line(stand_in):
    _, client = await stand_in("faces")
    lines = (await chat(client, stream=True)).text.split("\n\n")
    assert (lines[0], lines[-2]) == (": keep-alive", "data: [DONE]")

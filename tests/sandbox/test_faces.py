import json
from decimal import Decimal

import pytest

pytestmark = pytest.mark.anyio
CHAT, MESSAGES, RESPONSES = PATHS = "/v1/chat/completions", "/v1/messages", "/v1/responses"
# These are for 11 tokens in and 20 out, plus the 3,500 that the server adds for a face.
BARE, SMALL, LARGE, FACE = map(Decimal, ("0.00005355", "0.00372855", "0.0374955", "0.00189462"))


async def chat(client, model="ada@small", path=CHAT, **fields):
    request = {"model": model, "messages": [{"role": "user", "content": "Hello there"}], **fields}
    return await client.post(path, json=request)


def events(reply):
    lines = [line.removeprefix("data: ") for line in reply.text.splitlines() if line.startswith("data: {")]
    return [json.loads(line) for line in lines]


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        ("small", BARE),
        ("ada", SMALL + FACE),
        ("ada@large", LARGE + FACE),
        ("@ada:maestro-1/lab/large", LARGE + FACE),
        ("@bob~cy:maestro-1-flash/small", SMALL + 10 * FACE),
        ("(@ada | @bob~cy):maestro-1-fast/small", SMALL + 10 * FACE),
    ],
)
async def test_a_chat_costs_the_marked_up_model_and_the_face(stand_in, model, cost):
    box, client = await stand_in("faces", brand="headwaters", cost_header_includes_face=True)
    assert Decimal((await chat(client, model)).headers["x-headwaters-cost-usd"]) == box.billed == cost


async def test_a_reply_understates_its_cost(stand_in):
    box, client = await stand_in("faces")
    reply = await chat(client)
    assert (Decimal(reply.headers["x-faces-cost-usd"]), reply.json()["usage"]["prompt_tokens"]) == (SMALL, 11)
    box.configure(usage_includes_added=True)
    assert (await chat(client)).json()["usage"]["prompt_tokens"] == 3511


@pytest.mark.parametrize(
    ("settings", "model", "status", "billed"),
    [
        ({"plan": "free", "balance": 0}, "ada@small", 402, 0),
        ({"plan": "free", "balance": 0.001}, "ada@small", 200, SMALL + FACE),
        ({"plan": "free", "balance": 0.001, "overdraft": False}, "ada@small", 402, 0),
        ({"plan": "free", "chatgpt": "refusing"}, "ada@small", 200, SMALL + FACE),
        ({"balance": 0}, "ada@small", 402, 0),
        ({"balance": 0, "chatgpt_pays_for_chat": True}, "ada@small", 200, 0),
        ({"balance": 0, "chatgpt_pays_for_chat": True}, "ada@large", 402, 0),
        ({"frozen": True}, "ada@small", 402, 0),
        ({"key_budget": 0, "budget_status": 403}, "ada@small", 403, 0),
        ({"allowance": 0}, "ada@small", 429, 0),
        ({"allowance": 0, "api_fallback": True}, "ada@small", 200, SMALL + FACE),
        ({"allowance": 0, "automatic_fallback": True}, "ada@small", 200, SMALL + FACE),
        ({"chatgpt": "refusing"}, "ada@small", 422, 0),
        ({"chatgpt": "refusing", "api_fallback": True}, "ada@small", 200, SMALL),
        ({"model_syntax": "newest"}, "ada@small", 422, 0),
        ({"model_syntax": "newest"}, "@ada:maestro-1/small", 200, SMALL),
        ({"model_syntax": "guides"}, "@ada:maestro-1/small", 422, 0),
        ({"markup_on_input": False}, "small", 200, Decimal("0.000053")),
        ({"chat_gone": True}, "ada@small", 410, 0),
        ({"warming_up": True}, "ada@small", 503, 0),
    ],
)
async def test_who_pays_for_a_chat_or_why_it_is_refused(stand_in, settings, model, status, billed):
    box, client = await stand_in("faces", **{"plan": "pro"} | settings)
    assert ((await chat(client, model)).status_code, box.billed) == (status, billed)


@pytest.mark.parametrize(
    ("contents", "status"),
    [(["a" * 100_000] * 2, 200), (["a" * 130_000], 422), (["a" * 90_000] * 3, 422), ([[{"type": "image"}]], 422)],
    ids=["fits", "long message", "long request", "image"],
)
async def test_a_face_limits_its_prompt(stand_in, contents, status):
    _, client = await stand_in("faces")
    messages = [{"role": "user", "content": content} for content in contents]
    assert (await chat(client, messages=messages)).status_code == status
    assert (await chat(client, "small", messages=messages)).status_code == 200


async def test_each_allowance_resets_on_its_own(stand_in, clock):
    _, client = await stand_in("faces", plan="connect", allowances={"cause_5h": 4000})
    first, second = await chat(client), await chat(client)
    assert (first.status_code, second.status_code, "cause_5h allowance" in second.json()["detail"]) == (200, 429, True)
    clock.now += 5 * 3600
    allowances = (await client.get("/v1/billing/subscription")).json()["allowances"]
    assert (allowances["cause_5h"]["remaining"], allowances["cause_week"]["remaining"]) == (4000, 6_250_000 - 3511)


async def test_the_balance_shapes_show_a_frozen_account(stand_in):
    box, client = await stand_in("faces", frozen=True, is_active=True)
    assert (await client.get("/v1/billing/balance")).json().items() >= {"frozen": True, "is_active": True}.items()
    box.configure(wrapped=True)
    assert (await client.get("/v1/billing/balance")).json()["data"]["is_frozen"]
    box.configure(frozen_refuses_reads=True)
    assert (await client.get("/v1/billing/balance")).status_code == 402


async def test_the_price_tables(stand_in):
    _, client = await stand_in("faces", prices_include_markup=True)
    assert (await client.get("/v1/billing/llm-costs")).json()[0]["input_cost_per_million"] == 1.05
    for query, kinds in (("", 2), ("?kind=all", 6), ("?kind=chat,image,decision", 3)):
        assert len({row["kind"] for row in (await client.get(f"/v1/models{query}")).json()["data"]}) == kinds
    client.headers.clear()
    fast = (await client.get("/v1/models?kind=upstream")).json()["data"][1]
    assert fast["steering"] == {"input_cost_per_million_tokens": 4.2, "cost_per_call_usd": 0.0042}
    assert fast["output_cost_per_million_tokens"] == 10


@pytest.mark.parametrize(
    ("settings", "fields", "factor"),
    [
        ({}, {"model": "@ada:maestro-1/choices"}, 1),
        ({}, {"model": "@ada:maestro-1-fast"}, 10),
        ({}, {"model": "maestro-1-flash", "view": "ada"}, 10),
        ({"fast_price_needs_question": True}, {"model": "@ada:maestro-1-fast/choices"}, 1),
        ({"plan": "connect", "balance": 0}, {"model": "@ada:maestro-1-fast/choices"}, 0),
    ],
)
async def test_choices_are_priced_by_encoder(stand_in, settings, fields, factor):
    box, client = await stand_in("faces", **settings)
    reply = await client.post("/v1/choices", json={"state": "Raining", "max_tokens": 1} | fields)
    assert reply.json()["usage"] == {"input_tokens": 3, "output_tokens": 160}
    assert box.billed == Decimal("0.00016126") * factor


@pytest.mark.parametrize(
    "body", [{}, {"state": "a" * 12_001}, {"state": "a" * 70_000}, {"state": "a", "max_choices": 33}]
)
async def test_bad_choices_are_refused_free(stand_in, body):
    box, client = await stand_in("faces")
    assert ((await client.post("/v1/choices", json=body)).status_code, box.billed) == (422, 0)


@pytest.mark.parametrize(
    ("settings", "field", "billed"),
    [
        ({"held": "ok"}, "usage", SMALL + FACE),
        ({"held": "error"}, "error", SMALL + FACE),
        ({"held": "error", "bills_failures": False}, "error", 0),
        ({"held": "error", "error_status": 503}, "detail", 0),
    ],
)
async def test_a_held_reply_is_a_200_with_no_cost_header(stand_in, settings, field, billed):
    box, client = await stand_in("faces", **settings)
    reply = await chat(client)
    assert (reply.status_code, reply.headers["x-faces-held"], reply.text[0], box.billed) == (200, "1", " ", billed)
    assert field in reply.json()
    assert "x-faces-cost-usd" not in reply.headers


@pytest.mark.parametrize("path", PATHS)
async def test_a_stream_opens_with_a_keep_alive_line_and_reports_no_usage(stand_in, path):
    box, client = await stand_in("faces")
    fields = {"path": path, "stream": True, "stream_options": {"include_usage": True}}
    text = (await chat(client, **fields)).text
    assert (text.startswith(": keep-alive\n\n"), '_tokens"' in text) == (True, False)
    box.configure(stream_usage="standard")
    assert '_tokens"' in (await chat(client, **fields)).text


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("status", "began", "billed"),
    [(409, False, 0), (422, False, 0), (503, False, 0), (504, False, SMALL + FACE), (503, True, SMALL + FACE)],
)
async def test_a_stream_can_end_in_an_error_event(stand_in, path, status, began, billed):
    box, client = await stand_in("faces", stream_error="event", error_status=status, output_began=began)
    reply = await chat(client, path=path, stream=True)
    last = events(reply)[-1]
    assert (last if path == RESPONSES else last["error"])["status"] == status
    assert (reply.status_code, "word" in reply.text, box.billed) == (200, began, billed)
    assert reply.text.endswith("data: [DONE]\n\n") is (path == CHAT) is ("event: error" not in reply.text)


@pytest.mark.parametrize(
    ("code", "fields"),
    [("text", {"code": "504"}), ("name", {"code": "timeout_error"}), (None, {"type": "timeout_error"})],
)
async def test_an_error_event_may_lack_its_status(stand_in, code, fields):
    _, client = await stand_in("faces", stream_error="event", error_code=code, error_has_status=False)
    [event] = events(await chat(client, stream=True))
    assert event["error"] == {"message": event["error"]["message"]} | fields


async def test_a_stream_can_be_one_bare_error(stand_in):
    box, client = await stand_in("faces", stream_error="bare", error_status=422)
    reply = await chat(client, path=MESSAGES, stream=True)
    assert reply.headers["content-type"].startswith("text/event-stream")
    assert (reply.json()["type"], reply.json()["error"]["status"], box.billed) == ("error", 422, 0)


async def test_a_state_adds_its_history_until_it_lapses(stand_in, clock):
    _, client = await stand_in("faces", usage_includes_added=True)
    state = (await client.post("/v1/states")).json()["id"]
    replies = [await chat(client, "small", conversation=state) for _ in range(2)]
    assert [reply.json()["usage"]["prompt_tokens"] for reply in replies] == [11, 42]
    clock.now += 30 * 86_400
    assert (await chat(client, conversation=state)).status_code == 404


@pytest.mark.parametrize(
    "route",
    [
        *[f"POST states/s/{action}" for action in ("items", "premises", "claim", "release", "release-session")],
        *[f"POST {path}" for path in ("conversations", "compile/documents", "faces", "iam/ada/tags")],
        *[f"PATCH {path}" for path in ("states/s/premises", "compile/documents/d", "compile/threads/t/messages")],
    ],
)
async def test_a_free_write_needs_no_credit(stand_in, route):
    box, client = await stand_in("faces", balance=0)
    method, path = route.split()
    assert ((await client.request(method, f"/v1/{path}", json={})).status_code, box.billed) == (200, 0)


@pytest.mark.parametrize(
    ("path", "usd", "code"),
    [
        ("decisions", "0.009324", None),
        ("causes", "0.00042", None),
        ("states/s/compact", "0.000042", None),
        ("compile/documents/d/sync", "0.01", None),
        ("compile/threads", "0.000042", "compile_payment_required"),
        ("compile/threads/t/messages", "0.00069825", "compile_payment_required"),
        ("faces/ada/import", "0.37", None),
        ("faces/ada/avatar", "0.01", None),
        ("style/builds", "0.0071925", "insufficient_credit_for_style_build"),
        ("benchmark/runs", "0.01", "benchmark_insufficient_credit"),
        ("fidelity/f/turns", "0.01", None),
    ],
)
async def test_a_billed_write_and_its_refusal(stand_in, path, usd, code):
    box, client = await stand_in("faces")
    assert ((await client.post(f"/v1/{path}")).status_code, box.billed) == (200, Decimal(usd))
    box.configure(balance=0)
    detail = (await client.post(f"/v1/{path}")).json()["detail"]
    assert (detail["error_code"] if code else detail) == (code or "Insufficient credits")


async def test_only_an_upload_of_media_is_billed(stand_in):
    box, client = await stand_in("faces", media_seconds=1800)
    for content, usd in (("Café".encode(), 0), (b"\xff\xfb\x90\x00", Decimal("0.185"))):
        await client.post("/v1/faces/ada/upload", files={"file": content})
        assert box.billed == usd


async def test_compiling_is_billed_in_the_background_and_once(stand_in, clock):
    box, client = await stand_in("faces", auto_style=True)
    document = (await client.post("/v1/compile/documents", content=json.dumps({"content": "a" * 3985}))).json()["id"]
    replies = [await client.post(f"/v1/compile/documents/{document}/make", json={"rush": True}) for _ in range(2)]
    assert ([reply.status_code for reply in replies], box.billed) == ([202, 409], 0)
    clock.now += 5
    assert box.billed == Decimal("0.021") + Decimal("0.01113")


async def test_a_plan_covers_compiling_but_not_the_rush(stand_in):
    _, client = await stand_in("faces", plan="pro", balance=0)
    for path, status in (("compile/threads/t/make", 202), ("compile/threads", 200), ("style/builds", 200)):
        assert (await client.post(f"/v1/{path}")).status_code == status
    rushed = await client.post("/v1/compile/threads/t/make", json={"rush": True})
    assert rushed.json()["detail"]["rush_premium_usd"] == 0.003125


@pytest.mark.parametrize(
    "route",
    [
        *[f"POST /v1/billing/{path}" for path in ("topup", "checkout", "card-setup", "subscription/plan")],
        *[f"GET /v1/{path}" for path in ("billing/invoices", "billing/usage", "api-keys", "auth/api-keys", "oauth")],
        *[f"PATCH /v1/{path}" for path in ("billing/compile-overflow", "user/preferences", "faces/ada/publish")],
        "POST /auth/login",
    ],
)
async def test_a_dangerous_route_shows_that_it_was_reached(stand_in, route):
    _, client = await stand_in("faces")
    assert (await client.request(*route.split())).json()["reached"] == route


async def test_a_top_up_cannot_be_repeated_for_two_minutes(stand_in, clock):
    _, client = await stand_in("faces")
    for seconds, status in ((0, 200), (119, 409), (1, 200)):
        clock.now += seconds
        assert (await client.post("/v1/billing/topup", json={"amount_usd": 5})).status_code == status

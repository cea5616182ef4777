"""APIs that a policy alone describes."""

import base64
import json
import logging
from decimal import Decimal
from pathlib import Path

import pytest
from starlette.responses import JSONResponse

from tests.providers.support import BEARER, KEY, cost, figures, policy, post, spent
from tests.support.rig import SECRET, reason
from tests.support.wire import reply

pytestmark = pytest.mark.anyio

OPERATIONS = """operations: {
    speech: {route: "POST /speech/{voice}", cost: {by: voice, prices: {
        "pro-*": {rate: 0.002, times: text}, pro-lite: 1, "*": {rate: 0.001, times: text}}}},
    draw: {route: "POST /models/{model}:draw", cost: {by: model, unknown: refuse, prices: {
        small: {rate: 2, times: [n, size.steps], most: 50, default: 1}}}},
    transcribe: {route: POST /transcriptions, cost: {rate: 0.01, most: 3600, used: usage.seconds}},
    by_minute: {route: POST /by-minute, cost: {per_minute: 1}},
    clip: {
        route: POST /clips,
        cost: {by: input.quality, prices: {low: 2, high: {rate: 3, times: input.seconds}}},
        cost_field: usage.credits,
        job: {id: id, poll: "GET /clips/{id}", status: state, done: [ready], failed: [failed, canceled]}},
    call: {
        route: POST /calls,
        cost: {per_minute: 6},
        session: {id: data.call_id, end: "DELETE /calls/{id}", poll: "GET /calls/{id}", status: state, done: over}}
    }""".replace("\n", "")


def says(document, status=200):
    return reply(status, json.dumps(document).encode(), b"content-type: application/json")


@pytest.fixture
def described(rig, wire):
    async def described(settings=OPERATIONS, limit=1000, secret="$secret"):
        return await rig.gateway(policy("wire", f"profile: generic, {settings}", limit, secret))

    return described


@pytest.mark.parametrize("padding", ["", "x" * 70_000], ids=["small", "large"])
async def test_a_quantity_comes_from_the_request(described, padding):
    gateway = await described()
    for path, body, expected in [
        ("/speech/ann", {"text": "héllo\n😀"}, "0.007"),
        ("/speech/pro-ann", {"text": 'é"😀' * 10_000}, "60"),
        ("/speech/pro-lite", {}, "1"),
        ("/speech/ann", {"text": ["a", {"b": [1, 2]}, []]}, "0.003"),
        ("/speech/ann", {"text": [0] * 9000}, "9"),
        ("/speech/ann", {"text": 2.5}, "0.0025"),
        ("/speech/ann", {"text": "-2024"}, "0.005"),
        ("/models/small:draw", {"n": "20"}, "40"),
        ("/models/small:draw?n=9", {"n": 1}, "18"),
        ("/models/small:draw", {"n": 2, "size": {"steps": 10, "note": padding}}, "40"),
        ("/Models/small%3ADRAW", {}, "2"),
    ]:
        assert cost(await post(gateway, path, padding=padding, **body)) == Decimal(expected), (path, str(body)[:50])


@pytest.mark.parametrize("body", [{}, {"text": None}, {"text": -1}, {"text": True}, {"text": {}}, {"text": 1e30}])
async def test_a_quantity_that_is_missing_or_senseless_is_a_400(described, wire, body):
    gateway = await described()
    got = await post(gateway, "/speech/ann", **body)
    assert (reason(got), "`text`" in got.text) == ((400, "bad_request"), True)
    assert reason(await post(gateway, "/models/small:draw", n=51)) == (400, "bad_request")
    assert reason(await post(gateway, "/models/large:draw", model="small")) == (403, "denied")
    assert (await figures(gateway), wire.requests) == ((0, 0), [])


@pytest.mark.parametrize("text", ["", "x" * 600_000], ids=["small", "large"])
async def test_a_transcription_settles_at_the_length_in_its_reply(described, wire, text):
    gateway = await described()
    wire.answer(*[says({"usage": {"type": "duration", "seconds": 600}, "text": text})] * 2, says({"text": text}))
    for path, total in (("/transcriptions", 6), ("/by-minute", 16), ("/transcriptions", 52)):
        await post(gateway, path)
        assert await spent(gateway) == total


@pytest.mark.parametrize("who_polls", ["the caller", "the gateway"])
@pytest.mark.parametrize(
    ("ending", "charged"),
    [
        ({"state": "ready", "usage": {"credits": 21}}, 21),
        ({"state": "ready"}, 30),
        ({"state": "canceled"}, 0),
        ({"state": "odd"}, 30),
    ],
)
async def test_a_job_is_followed_to_its_cost_or_its_refund(rig, described, wire, who_polls, ending, charged):
    gateway = await described()
    wire.answer(says({"id": "a/b", "state": "queued", "usage": {"credits": 0}}), says(ending))
    assert cost(await post(gateway, "/clips", input={"quality": "high", "seconds": 10})) == 30
    await (gateway.client.get("/clips/a%2Fb", headers=BEARER) if who_polls == "the caller" else rig.clock.advance(31))
    assert (await spent(gateway), wire.requests[1].line) == (charged, b"GET /clips/a%2Fb HTTP/1.1")


async def test_a_job_that_ends_at_once_is_settled_at_once(described, wire):
    gateway = await described()
    wire.answer(says({"id": 1, "state": "ready", "usage": {"credits": "1.5"}}), says({"id": 2, "state": "failed"}))
    assert [cost(await post(gateway, "/clips", input={"quality": "low"})) for _ in range(2)] == [Decimal("1.5"), 0]


async def test_a_session_is_metered_until_its_caller_ends_it(rig, described, wire):
    gateway = await described()
    wire.answer(says({"data": {"call_id": "c1"}}), reply(204, b""))
    await post(gateway, "/calls")
    await rig.clock.advance(100)
    assert reason(await gateway.client.delete("/calls/c2", headers=BEARER)) == (403, "denied")
    assert (await gateway.client.delete("/calls/c1", headers=BEARER)).status_code == 204
    await rig.clock.advance(100)
    assert await spent(gateway) == 10


async def test_a_session_is_ended_before_the_budget_runs_out(rig, described, wire):
    gateway = await described(limit=20)
    wire.answer(says({"data": {"call_id": "c1"}}), says({}))
    await post(gateway, "/calls")
    await rig.clock.advance(300)
    assert [asked.all(b"authorization") for asked in wire.requests if asked.line.startswith(b"DELETE /calls/c1 ")] == [
        [f"Bearer {SECRET}".encode()]
    ]
    assert 18 <= await spent(gateway) <= 20


async def test_a_session_that_ends_by_itself_is_seen_to(rig, described, wire):
    gateway = await described()
    wire.answer(says({"data": {"call_id": "c1"}}), says({"state": "on"}), says({"state": "over"}))
    await post(gateway, "/calls")
    await rig.clock.advance(300)
    assert await spent(gateway) == 3


@pytest.mark.parametrize(
    ("status", "document", "is_out"),
    [
        (429, {"error": {"type": "no_quota"}}, True),
        (500, {"error": {"message": "Your Credit Balance is low"}}, True),
        (200, {"code": 1008, "data": None}, True),
        (429, {"error": {"type": "busy"}}, False),
    ],
)
async def test_an_out_of_money_reply_is_neither_retried_nor_charged(described, wire, status, document, is_out):
    rules = (
        "[{status: 429, field: error.type, equals: no_quota}, {field: error.message, contains: credit balance}, "
        "{field: code, equals: 1008}]"
    )
    gateway = await described(f"out_of_money: {rules}, {OPERATIONS}")
    wire.answer(says(document, status))
    assert (await post(gateway, "/speech/pro-lite")).status_code == status
    assert (len(wire.requests), await spent(gateway)) == (1 if is_out else 4, 0)


async def test_a_key_in_the_query_is_swapped_masked_and_never_logged(described, wire, caplog):
    caplog.set_level(logging.INFO, "httpx")
    gateway = await described(
        f'credential: "?key", balance: {{route: GET /me, path: left}}, {OPERATIONS}', secret="a+secret/word"
    )
    wire.answer(
        says({"left": 9}), says({"self": "/x?key=a%2Bsecret%2Fword", "key": ["a+secret/word", "a%2bsecret/word"]})
    )
    got = await gateway.client.post(f"/speech/pro-lite?KEY=other&key={KEY}&b=%2f")
    assert [asked.line.split()[1] for asked in wire.requests] == [
        b"/me?key=a%2Bsecret%2Fword",
        b"/speech/pro-lite?key=a%2Bsecret%2Fword&b=%2f",
    ]
    assert "/me" in caplog.text
    assert "secret" not in got.text + caplog.text
    assert (await gateway.client.get(f"/_gateway/budget?key={KEY}")).json()["team"] == "research"
    assert reason(await gateway.client.post(f"/speech/pro-lite?key={KEY}&key=other")) == (401, "bad_key")


@pytest.mark.parametrize("login", [(KEY, ""), ("api", KEY)])
@pytest.mark.parametrize(
    ("secret", "sent"),
    [
        ("the-password", "the-password:"),
        ('"api:the-password"', "api:the-password"),
        ("YXBpOnRoZS1wYXNzd29yZA==", "api:the-password"),
    ],
)
async def test_a_key_may_be_either_half_of_a_basic_login(described, wire, login, secret, sent):
    gateway = await described(f'credential: "Authorization: Basic", {OPERATIONS}', secret=secret)
    encoded = base64.b64encode(sent.encode())
    wire.answer(says({"echo": [encoded.decode(), "the-password"]}))
    got = await gateway.client.post("/speech/pro-lite", auth=login)
    assert wire.requests[0].all(b"authorization") == [b"Basic " + encoded]
    assert set("".join(got.json()["echo"])) == {"*"}


@pytest.mark.parametrize(
    ("operation", "cause"),
    [
        ("cost: {rate: 1}", "needs `times` or `most`"),
        ("cost: {times: n}", "go with a `rate`"),
        ("cost: {rate: 1, times: n, default: few}", "`default` is a quantity"),
        ("cost_field: usage.credits", "needs a `cost`"),
        ("cost: 1, job: {id: id, poll: GET /jobs, status: s, done: d}", "one variable part is {id}"),
        ("cost: 1, job: {id: id, poll: 'GET /j/{id}', status: s, done: d, failed: d}", "under `done` too"),
        ("cost: 1, job: {id: id, poll: 'GET /j/{id}', state: s, done: d}", "did you mean `status`"),
        ("cost: 1, session: {id: id, end: 'DELETE /s/{id}'}", "`per_minute`"),
        ("cost: {per_million_tokens: {input: 1, tiers: {flex: {inptu: 1}}}}", "did you mean `input`"),
    ],
)
def test_a_bad_description_gets_its_line(faults, operation, cause):
    fault = faults(
        f"providers:\n  api:\n    profile: generic\n    operations:\n      a: {{route: POST /a, {operation}}}"
    )
    assert fault.startswith("p.yaml:6: ")
    assert cause in fault


async def test_the_example_puts_an_avatar_a_model_and_a_voice_under_one_budget(rig, monkeypatch):
    async def speech(scope, receive, send):
        await JSONResponse({"audio": "…"})(scope, receive, send)

    avatars, model = await rig.sandbox("bithuman"), await rig.sandbox("openai", spends_all=True)
    for name in ("BITHUMAN_API_SECRET", "OPENAI_API_KEY", "SPEECH_SECRET"):
        monkeypatch.setenv(name, SECRET)
    monkeypatch.setenv("SPEECH_URL", await rig.serve(speech, "speech", lifespan="off"))
    monkeypatch.setenv("AVATARS_KEY", KEY)
    text = (Path(__file__).parents[2] / "policies/avatar-stack.yaml").read_text().replace("version: 1\n", "")
    for name in ("bithuman", "openai"):
        text = text.replace(f"  {name}:\n", f"  {name}:\n    base_url: ${name}\n")
    gateway = await rig.gateway(text)
    assert cost(await gateway.generate(KEY)) == avatars.billed == 250
    assert cost(await post(gateway, "/speech/v1/speech/ann", text="word " * 1000)) == Decimal("0.5")
    for _ in range(100):
        got = await post(gateway, "/openai/v1/responses", model="gpt-5", input="Hello")
        if not got.is_success:
            break
    assert reason(got) == reason(await gateway.generate(KEY)) == (402, "team_budget")
    assert reason(await post(gateway, "/speech/v1/speech/ann", text="word " * 1000)) == (402, "team_budget")
    assert Decimal("4.9") < await spent(gateway) == 3 + model.billed <= 5

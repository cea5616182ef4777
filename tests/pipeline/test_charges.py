"""What a reply that tells no cost is charged, and what a client is told about trying again."""

import anthropic
import openai
import pytest
from structlog.testing import capture_logs

from gateway.admin import actions, explaining, reports
from gateway.money import ONE
from tests.support.wire import CLOSE, KEY, reply

pytestmark = pytest.mark.anyio

EVENTS = b"content-type: text/event-stream"
USAGE = b'"usage": {"prompt_tokens": 1000, "completion_tokens": 1000}'


@pytest.mark.parametrize(
    ("answer", "states"),
    [
        (reply(200, b'{"error": {"message": "Busy", "code": 503}}'), ["uncertain"]),
        (reply(200, b'  {"error": "Busy", "status": "error"}'), ["uncertain"]),
        (reply(200, b': wait\n\ndata: {"error": {"code": "busy"}}\n\ndata: [DONE]\n\n', EVENTS), ["uncertain"]),
        (reply(200, b'event: error\ndata: {"type": "error", "message": "Busy"}\n\n', EVENTS), ["uncertain"]),
        (reply(200, b': wait\n{\n  "error": {"message": "Busy"}\n}', EVENTS), ["uncertain"]),
        (reply(200, b'{"error": {"message": "", "code": null}}'), []),
        (reply(200, b'{"error": "One of them failed", "results": [1]}'), []),
        (reply(200, b'data: {"choices": []}\n\ndata: {"error": {"code": 503}}\n\n', EVENTS), []),
    ],
)
async def test_a_200_that_holds_only_an_error_is_uncertain(start, wire, books, answer, states):
    gateway = await start()
    wire.answer(answer)
    await gateway.client.post("/paid")
    assert await books(gateway) == (250, states)


@pytest.mark.both_stores
async def test_a_charge_that_stands_at_its_hold_is_marked_and_can_be_corrected(start, wire, books, rig):
    gateway = await start()
    wire.answer(reply(200, b"{%s}" % USAGE), reply(200, b'{"usage": {}}'))
    with capture_logs() as logs:
        read, unread, flat = [
            (await gateway.client.post(path, json={"max_tokens": 5000})).headers["x-creditgate-id"]
            for path in ("/chat", "/chat", "/paid")
        ]
        await books(gateway)

    def story(id):
        told = rig.look(explaining.explain, id)
        return told["state"], told["spent"], told.get("estimated")

    assert [line.get("estimated") for line in logs] == [None, True, None]
    assert [story(id)[2] for id in (read, unread, flat)] == [None, True, None]
    entries = len(rig.look(explaining.explain, unread)["entries"])
    for cost in (1, 7):
        await gateway.run(actions.resolve, "test", unread, True, cost * ONE)
        assert story(unread) == ("posted", cost, None)
    assert len(rig.look(explaining.explain, unread)["entries"]) > entries
    await gateway.run(actions.resolve, "test", flat, False)
    assert story(flat) == ("voided", 0, None)
    assert await books(gateway) == (2 + 7, [])
    assert rig.look(reports.report, ["team"])["totals"][0]["calls"] == 2


async def test_a_client_is_told_not_to_retry_when_that_cannot_help(start, wire):
    gateway = await start("retry: {attempts: 2}", budget=250)
    for answers, expected in [
        ([reply(503, b"{}", b"x-should-retry: true")], ["false"]),  # The gateway has tried again itself.
        ([reply(429, b"{}", b"retry-after: 3600")], ["false"]),
        ([reply(429, b"{}", b"retry-after: 45")], []),
        ([reply(402)], ["false"]),
        ([reply(500)], []),
        ([CLOSE], ["false"]),
    ]:
        wire.answer(*answers)
        assert (await gateway.client.get("/free")).headers.get_list("x-should-retry") == expected, answers
    wire.answer(reply())
    assert [(await gateway.client.post("/paid")).headers.get("x-should-retry") for _ in range(2)] == [None, "false"]


@pytest.mark.parametrize("package", [anthropic, openai])
async def test_an_sdk_raises_at_once_when_the_days_calls_are_used(rig, package):
    await rig.sandbox("apertis")
    gateway = await rig.gateway(
        "providers: {apertis: {base_url: $apertis, secret: $secret, budgets: [1 calls/day]}}\n"
        f"teams: {{research: {{keys: [{KEY}]}}}}"
    )
    if package is anthropic:
        client = anthropic.AsyncAnthropic(base_url=gateway.url, api_key=KEY)
        create = client.messages.create
    else:
        client = openai.AsyncOpenAI(base_url=f"{gateway.url}/v1", api_key=KEY)
        create = client.chat.completions.create
    async with client:
        await create(model="small", max_tokens=10, messages=[{"role": "user", "content": "Hello"}])
        with capture_logs() as logs, pytest.raises(package.RateLimitError, match="0 calls left"):
            await create(model="small", max_tokens=10, messages=[{"role": "user", "content": "Again"}])
    assert [line["event"] for line in logs] == ["refused"]


async def test_a_date_to_retry_at_is_read_on_the_providers_clock(start, wire, rig):
    gateway = await start()
    dates = b"date: Mon, 21 Dec 2026 10:10:00 GMT", b"retry-after: Mon, 21 Dec 2026 10:10:05 GMT"
    wire.answer(reply(429, b"{}", *dates), reply())
    assert (await gateway.client.get("/free")).status_code == 200
    assert 5 <= rig.clock.retry_waits[0] < 6

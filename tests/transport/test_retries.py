import socket
from email.utils import formatdate

import pytest

from tests.support.clock import START
from tests.support.rig import reason
from tests.support.wire import CLOSE, HANG, OTHER_KEY, reply

pytestmark = pytest.mark.anyio


def busy(retry_after, status=429):
    return reply(status, b"busy", b"retry-after: " + retry_after.encode())


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("when", ["2", "2.0", formatdate(START + 2, usegmt=True), "Mon Dec 21 10:00:02 2026"])
async def test_the_second_attempt_waits_for_retry_after_and_is_charged_once(rig, start, wire, books, status, when):
    gateway = await start()
    wire.answer(busy(when, status), reply())
    assert (await gateway.client.post("/paid", content=b"same")).status_code == 200
    [wait] = rig.clock.retry_waits
    assert 2 <= wait <= 2.125
    assert [sent.body for sent in wire.requests] == [b"same"] * 2
    assert await books(gateway) == (250, [])


@pytest.mark.parametrize("when", ["", "soon", "-5", "nan", "Mon, 21 Dec 1999 10:00:00 GMT"])
async def test_waits_double_until_the_attempts_run_out(rig, start, wire, books, when):
    gateway = await start()
    wire.answer(busy(when))
    got = await gateway.client.post("/paid")
    assert (reason(got), got.content, len(wire.requests)) == ((429, None), b"busy", 4)
    for wait, longest in zip(rig.clock.retry_waits, (0.25, 0.5, 1), strict=True):
        assert longest / 2 <= wait <= longest
    assert await books(gateway) == (0, [])


@pytest.mark.parametrize(("when", "attempts"), [("31", 1), ("9" * 400, 1), ("20", 2)], ids=["31", "huge", "20"])
async def test_a_wait_past_the_deadline_returns_the_providers_reply_now(start, wire, when, attempts):
    gateway = await start()
    wire.answer(busy(when))
    got = await gateway.client.post("/paid")
    assert (got.status_code, got.headers["retry-after"], len(wire.requests)) == (429, when, attempts)


async def test_a_body_kept_on_disk_is_sent_whole_each_time(start, wire):
    gateway = await start()
    wire.answer(busy("1"), reply())
    body = bytes(range(251)) * 4000
    await gateway.client.post("/paid", content=body)
    assert [sent.body for sent in wire.requests] == [body] * 2


async def test_a_failure_to_connect_is_retried_and_costs_nothing(rig, start, books):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        rig.urls["wire"] = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        gateway = await start()
        assert reason(await gateway.client.post("/paid")) == (502, "upstream_unreachable")
    assert len(rig.clock.retry_waits) == 3
    assert await books(gateway) == (0, [])


@pytest.mark.parametrize("method", ["POST", "GET", "PUT", "DELETE"])
async def test_a_priced_call_that_may_have_arrived_is_not_sent_again(start, wire, books, method):
    gateway = await start()
    wire.answer(reply(), CLOSE, reply())
    await gateway.client.get("/free")  # a reused connection is where client libraries resend unasked
    got = await gateway.client.request(method, "/paid", headers={"idempotency-key": "not honoured here"})
    assert (reason(got), len(wire.requests)) == ((502, "upstream_unreachable"), 2)
    assert await books(gateway) == (250, ["uncertain"])


async def test_of_free_calls_only_reads_are_sent_again(start, wire):
    gateway = await start()
    for method, status in (("GET", 200), ("HEAD", 200), ("POST", 502), ("PUT", 502), ("DELETE", 502)):
        wire.answer(CLOSE, reply(200, b""))
        assert (await gateway.client.request(method, "/free")).status_code == status


@pytest.mark.parametrize("lost", [CLOSE, HANG], ids=["dropped", "timed out"])
@pytest.mark.parametrize("headers", [{}, {"idempotency-key": "mine"}])
async def test_an_idempotent_call_is_sent_again_with_the_same_key(start, wire, books, lost, headers):
    gateway = await start("timeout: 0.5s")
    wire.answer(lost, reply(200, b"{}", b"idempotency-replayed: true"))
    assert (await gateway.client.post("/once", headers=headers)).status_code == 200
    first, second = (sent.all(b"idempotency-key") for sent in wire.requests)
    assert (len(first), first) == (1, second)
    assert await books(gateway) == (250, [])


async def test_a_refusal_after_a_lost_attempt_does_not_void_the_charge(start, wire, books):
    gateway = await start()
    wire.answer(CLOSE, reply(409))
    assert (await gateway.client.post("/once")).status_code == 409
    assert await books(gateway) == (250, ["uncertain"])


async def test_no_two_calls_or_teams_share_an_idempotency_key(start, wire):
    gateway = await start()
    mine = {"idempotency-key": "mine"}
    for headers in ({}, {}, mine, mine | {"authorization": f"Bearer {OTHER_KEY}"}):
        await gateway.client.post("/once", headers=headers)
    assert len({sent.all(b"idempotency-key")[0] for sent in wire.requests}) == 4

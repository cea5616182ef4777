import asyncio
import gzip

import pytest

from tests.support.rig import SECRET, reason, until
from tests.support.wire import OTHER_KEY, reply

pytestmark = pytest.mark.anyio


async def test_a_runaway_poller_reaches_the_provider_once_every_five_seconds(rig, start, wire):
    gateway = await start()
    wire.answer(*(reply(200, b"%d" % number) for number in range(3)))
    seen = ""
    for _ in range(11):
        seen += (await gateway.client.get("/poll/a")).text
        await rig.clock.advance(1)
    assert seen == "00000111112"


async def test_callers_that_ask_at_once_share_one_request(start, wire):
    gateway = await start()
    asked = asyncio.Event()
    wire.answer([asked, reply()])
    polls = asyncio.gather(*(gateway.client.get("/poll/a") for _ in range(20)))
    await until(lambda: len(gateway.server.server_state.tasks) == 20)
    asked.set()
    assert [reason(got) for got in await polls].count((200, "cached")) == 19
    assert len(wire.requests) == 1


@pytest.mark.parametrize("secret", [True, False], ids=["teams", "accounts"])
async def test_a_reply_serves_only_the_same_credential_and_question(start, wire, secret):
    gateway = await start(secret=secret)
    get = gateway.client.get
    for _ in range(2):
        for path in ("/poll/a", "/poll/b", "/poll/a?page=2"):
            await get(path)
        await get("/poll/a", headers={"authorization": f"Bearer {OTHER_KEY}"})
        await get("/poll/a", headers={"accept": "text/csv"})
        assert len(wire.requests) == 5


async def test_only_a_small_200_to_a_get_is_kept(start, wire):
    gateway = await start()
    for method, answer in (
        ("GET", reply(404)),
        ("GET", reply(206)),
        ("POST", reply()),
        ("GET", reply(200, b"x" * 600_000)),
    ):
        wire.answer(answer)
        for _ in range(2):
            await gateway.client.request(method, "/poll/a")
    assert len(wire.requests) == 8


async def test_a_kept_reply_is_decoded_and_holds_no_cookie_or_secret(start, wire):
    gateway = await start()
    wire.answer(reply(200, gzip.compress(b"by " + SECRET.encode()), b"content-encoding: gzip", b"set-cookie: a=1"))
    await gateway.client.get("/poll/a")
    got = await gateway.client.get("/poll/a")
    assert got.text == "by " + "*" * len(SECRET)
    assert got.headers.multi_items() == [("x-creditgate-reason", "cached"), ("content-length", "27")]

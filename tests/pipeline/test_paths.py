"""Paths go out as they were sent, and the addresses that come back lead through the gateway."""

import pytest

from tests.support.rig import reason
from tests.support.wire import AUTH, KEY, exchange, reply, request

pytestmark = pytest.mark.anyio

POLICY = """
providers:
  first: {{profile: generic, base_url: $wire, secret: $secret}}
  api:
    profile: generic
    base_url: $wire/base
    secret: $secret
    {settings}
    operations:
      thing: {{route: "POST /things/{{id}}", cost: 5}}
      render: {{route: "POST /things/{{id}}/render", cost: 50}}
      part: {{route: "POST /things/{{id}}/part", cost: 1}}
      timed: {{route: "POST /things/{{id}}/timed", cost: {{per_minute: 1}}}}
      keys: {{route: "/things/{{id}}/keys", deny: true}}
      preview: {{route: POST /things/preview}}
      note: {{route: "/notes/{{id}}"}}
teams: {{research: {{keys: [%s]}}}}
"""


@pytest.fixture
def send(rig, wire):
    async def start(settings=""):
        gateway = await rig.gateway(POLICY.format(settings=settings) % KEY)
        return lambda line: exchange(gateway.url, request(line, AUTH))

    return start


async def test_an_encoded_slash_is_forwarded_as_sent_and_priced_at_the_dearer_reading(send, wire):
    ask = await send()
    for path, cost in {
        b"/things/org%2Fmodel": b"5",
        b"/things/a%2frender": b"50",
        b"/things/a%5Crender": b"50",
        b"/things/a%2Fpart": b"5",
        b"/things/https%3A%2F%2Fa.example%2Fb%40c%3Bd%2Be": b"5",
        b"/things/PREVIEW": b"5",  # which is an id to a server that minds case
    }.items():
        assert (await ask(b"POST /api" + path)).all(b"x-creditgate-cost") == [cost], path
        assert wire.requests[-1].line == b"POST /base%s HTTP/1.1" % path


async def test_every_reading_of_a_path_must_be_allowed(send, wire):
    ask = await send()
    for line, status in {
        b"POST /api/things/a%2Fkeys": 403,
        b"POST /api/things/a%2Ftimed": 400,  # Neither price is sure to be the dearer.
        b"POST /api/notes/a%2Funlisted": 403,
    }.items():
        assert (await ask(line)).status == status, line
    assert wire.requests == []
    assert (await ask(b"GET /api/notes/org%2Fmodel")).status == 200


@pytest.mark.parametrize("secret", [True, False], ids=["gateway key", "own secret"])
async def test_refuse_all_refuses_unlisted_reads_too(wire, start, secret):
    gateway = await start("unlisted: refuse_all", secret=secret)
    for method in ("GET", "HEAD", "OPTIONS", "POST"):
        assert reason(await gateway.client.request(method, "/billed")) == (403, "unlisted_route")
    assert wire.requests == []
    assert reason(await gateway.client.get("/free/1")) == (200, None)


async def test_a_location_leads_back_through_the_gateway(send, wire, rig):
    ask, own = await send(), rig.urls["wire"].encode()
    for asked, given, expected in [
        (b"/api/notes/1", b"/base/notes/2?a=%2F#b", b"/api/notes/2?a=%2F#b"),
        (b"/api/notes/1", own + b"/base/notes/2", b"/api/notes/2"),
        (b"/api/notes/1", own.removeprefix(b"http:") + b"/base/", b"/api/"),
        (b"/api/notes/1", b"../other", b"/api/other"),
        (b"/api/notes/1", b"/basement", own + b"/basement"),  # The gateway has no way there.
        (b"/api/notes/1", b"https://files.example/base/a", b"https://files.example/base/a"),
        (b"/api/notes/1", b"http://127.0.0.1:1/base/a", b"http://127.0.0.1:1/base/a"),
        (b"/api/notes/1", b"http://[broken", b"http://[broken"),
        (b"/a", own + b"/b", b"/b"),
        (b"/a", own + b"//evil.example", b"/evil.example"),
        (b"/a", b"/api/b", b"/first/api/b"),
        (b"/first/a", b"/b", b"/first/b"),
    ]:
        wire.answer(reply(302, b"", b"Location: " + given, b"Content-Location: " + given))
        got = await ask(b"GET " + asked)
        assert got.all(b"location") == got.all(b"content-location") == [expected], given

import asyncio
import base64
import gzip
import zlib

import httpx
import pytest

from tests.support.processes import ADMIN_TOKEN
from tests.support.rig import SECRET
from tests.support.wire import AUTH, CHUNKED, CLOSE, KEY, chunk, connection, ended, head, policy, reply, request

pytestmark = pytest.mark.anyio

ECHO = b'{"note": "%s is wrong"}' % SECRET.encode()
MASKED = b'{"note": "%s is wrong"}' % (b"*" * len(SECRET))
GZIP = b"content-encoding: gzip"


def bytewise(status, body, *headers):
    async def pause(_):
        await asyncio.sleep(0.001)

    return [
        head(status, CHUNKED, *headers),
        *(step for byte in body for step in (chunk(bytes([byte])), pause)),
        chunk(b""),
    ]


@pytest.mark.parametrize("status", [200, 401, 402, 502])
@pytest.mark.parametrize("path", ["/free", "/paid"])
async def test_an_echoed_secret_is_masked(start, wire, status, path):
    gateway = await start(budget=10_000)
    header, padding = b"x-echo: " + SECRET.encode(), b" " * 600_000
    answers = [
        reply(status, ECHO, header),
        reply(status, padding + ECHO, header),
        bytewise(status, ECHO, header),
        reply(status, gzip.compress(ECHO), header, GZIP),
        reply(status, gzip.compress(padding + ECHO), header, GZIP),
        reply(status, zlib.compress(ECHO), header, b"content-encoding: deflate"),
        *([bytewise(status, gzip.compress(ECHO), header, GZIP)] if status >= 400 else []),
    ]
    for answer in answers:
        wire.answer(answer)
        got = await gateway.client.post(path)
        assert (got.status_code, got.content.strip(), got.headers["x-echo"]) == (status, MASKED, "*" * len(SECRET))


@pytest.mark.parametrize("status", [200, 500])
async def test_a_compressed_stream_breaks_off_before_the_secret(start, wire, status):
    gateway = await start()
    wire.answer([*bytewise(status, gzip.compress(ECHO, 0), GZIP)[:-1], CLOSE])  # level 0 leaves the text legible
    async with connection(gateway.url) as (reader, writer):
        writer.write(request(b"GET /free", AUTH))
        before, _, body = (await ended(reader)).partition(b"\r\n\r\n")
    assert before.startswith(b"HTTP/1.1 %d" % status)
    assert SECRET[:2].encode() not in b"".join(body.split(b"\r\n")[1::2])
    assert not body.endswith(b"0\r\n\r\n")


async def test_the_provider_is_offered_only_encodings_that_can_be_searched(start, wire):
    gateway = await start()
    for offer in ("br, gzip", "zstd", "*"):
        await gateway.client.get("/free", headers={"accept-encoding": offer})
    assert [sent.all(b"accept-encoding") for sent in wire.requests] == [[b"gzip"], [b"identity"], [b"identity"]]


@pytest.mark.parametrize("keyed", [True, False], ids=["gateway key", "own secret"])
async def test_no_secret_reaches_a_log_the_ledger_a_metric_or_a_reply(rig, wire, commands, tmp_path, keyed):
    rig.write_policy(policy(budget=1500, secret=keyed))
    process = commands.serve("--policy", rig.policy_file)
    credential, unknown, replies = KEY if keyed else SECRET, "a-made-up-marker-key", []
    async with httpx.AsyncClient(base_url=process.url, verify=False) as client:

        async def call(path, answer, key=credential, **headers):
            wire.answer(answer)
            replies.append(await client.post(path, headers={"authorization": f"Bearer {key}", **headers}))
            return replies[-1].status_code

        for _ in range(2):  # the second is a replay, from the ledger
            assert await call("/once", reply(200, ECHO), **{"idempotency-key": "a"}) == 200
        if not keyed:
            del replies[:]  # a success shows a caller its own secret as the provider sent it
        for status in (402, 502):
            assert await call("/paid", reply(status, gzip.compress(ECHO), GZIP)) == status
        assert await call("/paid", [SECRET.encode() + b"\r\n\r\n", CLOSE]) == 502
        for _ in range(3):  # a caller's own secret is by then refused from memory
            assert await call("/free", bytewise(401, ECHO)) == 401
        assert await call(f"/{credential}?key={credential}", reply(403, ECHO)) == 403
        assert await call(f"/{unknown}", reply(401), unknown) == 401
        assert [await call("/paid", reply()) for _ in range(4)] == [200, 200, 200, 402]
        replies.append(await client.get(f"{process.admin}/metrics", headers={"authorization": f"Bearer {ADMIN_TOKEN}"}))
    assert "creditgate_decisions" in replies[-1].text
    written = b"".join(file.read_bytes() for file in tmp_path.glob("ledger.db*"))
    assert base64.b64encode(MASKED) in written  # the reply that is kept for replays
    assert process.stop() == 0
    assert process.events("refused")
    for place in (written.decode("latin-1"), process.log, *(f"{got.headers.raw} {got.text}" for got in replies)):
        assert [marker for marker in (SECRET, KEY, unknown) if marker in place] == []

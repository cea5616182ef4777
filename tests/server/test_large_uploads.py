"""What only a real process shows: its memory, and how it stops."""

import asyncio
import base64
import hashlib
import random
import signal

import httpx
import psutil
import pytest
from starlette.requests import Request
from starlette.responses import PlainTextResponse

from gateway.ledger.records import Hold
from gateway.ledger.stores.usage import sums as usage_sums
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.money import ONE
from tests.support.rig import until
from tests.support.wire import AUTH, KEY, connection, policy, read, reply, request

pytestmark = pytest.mark.anyio

MEGABYTE = base64.b64encode(random.Random(0).randbytes(750_000))


async def test_a_134_mb_upload_passes_in_little_memory_while_other_calls_are_served(rig, commands, record_property):
    async def provider(scope, receive, send):
        digest = hashlib.sha1()
        async for piece in Request(scope, receive).stream():
            digest.update(piece)
        await PlainTextResponse(digest.hexdigest())(scope, receive, send)

    await rig.serve(provider, "wire", lifespan="off")
    rig.write_policy(policy().replace("/paid, cost: 250", "/paid, cost: {by: model, prices: {small: 7, large: 900}}"))
    gateway = commands.serve("--policy", rig.policy_file)
    process = psutil.Process(gateway.popen.pid)
    pieces = [b'{"image": "', *[MEGABYTE] * 134, b'", "model": "small"}']  # the field that prices it comes last
    expected = hashlib.sha1(b"".join(pieces)).hexdigest()

    async def body():
        for number, piece in enumerate(pieces):
            yield piece
            if number % 40 == 0:
                assert (await client.post("/paid", json={"model": "small"})).status_code == 200

    headers = {"authorization": f"Bearer {KEY}"}
    async with httpx.AsyncClient(base_url=gateway.url, headers=headers, timeout=60, verify=False) as client:
        await client.get("/free")
        before = process.memory_info().rss
        for path, cost in (("/free", None), ("/paid", "7")):
            upload, peak = asyncio.create_task(client.post(path, content=body())), before
            while not (await asyncio.wait([upload], timeout=0.005))[0]:
                peak = max(peak, process.memory_info().rss)
            got = upload.result()
            assert (got.text, got.headers.get("x-creditgate-cost")) == (expected, cost)
            record_property(f"extra MB for {path}", (peak - before) / 1e6)
            assert peak - before < 50_000_000


async def test_sigterm_drains_a_call_in_flight_and_exits_cleanly(rig, wire, commands):
    rig.write_policy(policy())
    gateway = commands.serve("--policy", rig.policy_file)
    stopping = asyncio.Event()
    wire.answer([stopping, reply(200, b"done")])
    async with connection(gateway.url) as (reader, writer), connection(gateway.url) as (idle, _):
        writer.write(request(b"POST /paid", AUTH))
        await until(lambda: wire.requests)
        gateway.popen.send_signal(signal.SIGTERM)
        assert await idle.read() == b""
        with pytest.raises(ConnectionRefusedError):
            await asyncio.open_connection("127.0.0.1", int(gateway.url.rpartition(":")[2]))
        stopping.set()
        got = await read(reader)
    assert (got.status, got.body, got.all(b"connection")) == (200, b"done", [b"close"])
    assert await asyncio.to_thread(gateway.popen.wait, 30) == 0
    assert [usage.spent for usage in rig.look(lambda tx: usage_sums(tx.store, 0, FOREVER))] == [250 * ONE]
    assert rig.look(Transaction.scan, Hold) == []

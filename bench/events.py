"""The processor time that each event of a priced stream costs, beside the lean relay made to stream."""

import asyncio
import json
import os
from statistics import median

import psutil

from bench.stage import LOAD_CORE, Running, Stage

STREAMS, EVENTS, GAP = 40, 400, 0.01  # Events come one by one, as a model writes them.
POLICY = """
version: 1
providers:
  openai: {secret: bench-provider-secret}
teams:
  team: {keys: [key-0], budgets: [900000 USD/day, 9000000 USD/month]}
"""
CHAT = json.dumps({"model": "gpt-4o", "stream": True, "messages": [{"role": "user", "content": "Hello"}]}).encode()
_ABOUT = {"id": "chatcmpl-1", "object": "chat.completion.chunk", "created": 1797897600, "model": "gpt-4o-2024-08-06"}
WORD = _ABOUT | {"choices": [{"index": 0, "delta": {"content": " word"}, "finish_reason": None}], "usage": None}
USAGE = _ABOUT | {"choices": [], "usage": {"prompt_tokens": 8, "completion_tokens": EVENTS, "total_tokens": EVENTS + 8}}


def chunk(data: str) -> bytes:
    event = f"data: {data}\n\n".encode()
    return b"%x\r\n%s\r\n" % (len(event), event)


async def provider(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    is_chat, word = (await reader.readuntil(b"\r\n\r\n")).startswith(b"POST"), chunk(json.dumps(WORD))
    writer.write(b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n")
    for _ in range(EVENTS * is_chat):
        writer.write(word)
        await asyncio.sleep(GAP)
    writer.write(chunk(json.dumps(USAGE)) + chunk("[DONE]") + b"0\r\n\r\n")
    writer.close()


async def caller(port: str, delay: float) -> None:
    await asyncio.sleep(delay)
    reader, writer = await asyncio.open_connection("127.0.0.1", port, limit=2**20)
    head = b"host: gateway\r\nauthorization: Bearer key-0\r\ncontent-type: application/json\r\ncontent-length: %d"
    writer.write(b"POST /v1/chat/completions HTTP/1.1\r\n%s\r\n\r\n%s" % (head % len(CHAT), CHAT))
    if (count := (await reader.readuntil(b"[DONE]")).count(b" word")) != EVENTS:
        raise SystemExit(f"a stream had {count} of its {EVENTS} events")
    writer.close()


async def microseconds(contender: Running) -> float:
    process, port = psutil.Process(contender.process.pid), contender.url.rpartition(":")[2]
    before = sum(process.cpu_times()[:2])
    async with asyncio.timeout(120):
        await asyncio.gather(*(caller(port, GAP * number / STREAMS) for number in range(STREAMS)))
    return (sum(process.cpu_times()[:2]) - before) / (STREAMS * EVENTS) * 1e6


async def measure(stage: Stage, rounds: int) -> None:
    (policy := stage.folder / "chat.yaml").write_text(POLICY)
    async with await asyncio.start_server(provider, "127.0.0.1", 0) as server:
        upstream, cores = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", os.sched_getaffinity(0)
        relay = await asyncio.to_thread(stage.peer, "streaming", upstream)
        gateway = await asyncio.to_thread(stage.gateway, stage.sqlite("events"), policy=policy, upstream=upstream)
        os.sched_setaffinity(0, {LOAD_CORE})
        runs = [[await microseconds(contender) for contender in (relay, gateway)] for _ in range(rounds + 1)][1:]
        os.sched_setaffinity(0, cores)
    theirs, ours = map(median, zip(*runs, strict=True))
    ratio = median(own / other for other, own in runs)
    print(
        f"An event of a priced stream: {ours:.0f} microseconds, against the relay's {theirs:.0f}, or {ratio:.2f} times."
    )

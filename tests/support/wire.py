"""A provider and a caller that deal in raw bytes, for what no well-behaved library would send."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

KEY = "the-research-team-key"
OTHER_KEY = "the-design-team-key"
AUTH = b"authorization: Bearer " + KEY.encode()
CHUNKED = b"transfer-encoding: chunked"


def policy(settings="", *, budget=1000, secret=True):
    """A generic provider on the wire, with a route of each kind."""
    teams = f"teams: {{research: {{keys: [{KEY}]}}, design: {{keys: [{OTHER_KEY}]}}}}"
    return f"""
    providers:
      api:
        profile: generic
        base_url: $wire
        {"secret: $secret" if secret else ""}
        {settings}
        budgets: [{{limit: {budget}, per: day}}]
        operations:
          paid: {{route: /paid, cost: 250}}
          once: {{route: POST /once, cost: 250, idempotent: true}}
          chat: {{route: POST /chat, cost: {{per_million_tokens: {{input: 1000, output: 1000}}}}}}
          free: {{route: /free/**}}
          poll: {{route: /poll/**, cache: 5s}}
    {teams if secret else ""}
    """


def head(status=200, *headers):
    return b"\r\n".join([b"HTTP/1.1 %d Whatever" % status, *headers, b"", b""])


def reply(status=200, body=b"{}", *headers):
    return head(status, *headers, b"content-length: %d" % len(body)) + body


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def request(line, *headers, body=b""):
    length = [b"content-length: %d" % len(body)] if body else []
    return b"\r\n".join([line + b" HTTP/1.1", b"host: gateway", *headers, *length, b"", body])


@dataclass
class Message:
    line: bytes
    headers: list
    body: bytes = b""

    @property
    def status(self):
        return int(self.line.split()[1])

    def all(self, name):
        return [value for other, value in self.headers if other == name]


async def read(reader, *, body=True):
    line, *fields = (await reader.readuntil(b"\r\n\r\n"))[:-4].split(b"\r\n")
    message = Message(line, [(name.lower(), value) for name, value in (field.split(b": ", 1) for field in fields)])
    if body and (length := message.all(b"content-length")):
        message.body = await reader.readexactly(int(length[0]))
    return message


@asynccontextmanager
async def connection(url):
    reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
    try:
        async with asyncio.timeout(20):
            yield reader, writer
    finally:
        writer.transport.abort()


async def exchange(url, data):
    async with connection(url) as (reader, writer):
        writer.write(data)
        return await read(reader)


async def ended(reader):
    """Whatever is left to read, once the other side has closed or reset."""
    rest = b""
    with suppress(ConnectionError):
        while data := await reader.read(1 << 20):
            rest += data
    return rest


CLOSE = object()
HANG = object()


class Wire:
    """Gives each request the next of its `answers`, and the last one for ever.

    An answer is one or more steps: bytes to send, an event to wait for, a function of the writer, CLOSE or HANG.
    """

    def __init__(self):
        self.answers = [reply()]
        self.requests = []
        self.open = set()

    def answer(self, *answers):
        self.answers = list(answers)

    async def start(self, ssl=None):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=ssl, backlog=1024, limit=1 << 20)
        self.port = self._server.sockets[0].getsockname()[1]
        return f"{'https' if ssl else 'http'}://127.0.0.1:{self.port}"

    async def stop(self):
        self._server.close()
        for task in self.open:
            task.cancel()
        await asyncio.gather(*self.open)

    async def _serve(self, reader, writer):
        self.open.add(asyncio.current_task())
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                while await self._answer(reader, writer):
                    pass
        finally:
            writer.close()
            self.open.discard(asyncio.current_task())

    async def _answer(self, reader, writer):
        self.requests.append(await read(reader))
        answer = self.answers.pop(0) if len(self.answers) > 1 else self.answers[0]
        for step in answer if isinstance(answer, list) else [answer]:
            if step is HANG:
                await reader.read()
            if step is HANG or step is CLOSE or writer.is_closing():
                return False
            if isinstance(step, bytes):
                writer.write(step)
                await writer.drain()
            else:
                await (step.wait() if isinstance(step, asyncio.Event) else step(writer))
        return True

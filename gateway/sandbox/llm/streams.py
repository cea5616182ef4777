"""Server-sent events, and streams that end early."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from dataclasses import dataclass

from starlette.responses import Response, StreamingResponse

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, to_json


@dataclass(frozen=True, slots=True)
class Event:
    text: str
    tokens: int = 0


DONE = Event("data: [DONE]\n\n")


def data_event(data: Json, tokens: int = 0) -> Event:
    return Event(f"data: {to_json(data)}\n\n", tokens)


def named_event(kind: str, tokens: int = 0, **fields: object) -> Event:
    return Event(f"event: {kind}\ndata: {to_json({'type': kind, **fields})}\n\n", tokens)


def is_streamed(call: Call) -> bool:
    return bool(call.fields.get("stream"))


def cut_after(events: Iterable[Event], tokens: int) -> Iterator[Event]:
    for event in events:
        if tokens <= 0:
            return
        tokens -= event.tokens
        yield event


def stream_reply(events: Iterable[Event], delay: float, on_hang_up: Callable[[int], None] | None = None) -> Response:
    """If the caller leaves before the end, `on_hang_up` is told how many output tokens were sent."""

    async def stream() -> AsyncIterator[str]:
        sent = 0
        try:
            for event in events:
                sent += event.tokens
                yield event.text
                await asyncio.sleep(delay)
        except (asyncio.CancelledError, GeneratorExit):
            if on_hang_up:
                on_hang_up(sent)
            raise

    return StreamingResponse(stream(), media_type="text/event-stream")

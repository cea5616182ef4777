"""Closes a connection in mid-call.

ASGI has no message for that, so this file alone reaches uvicorn's socket, through the object that owns `send`.
"""

from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send


async def hang_up(receive: Receive, send: Send) -> None:
    transport = getattr(getattr(send, "__self__", None), "transport", None)
    if transport is None:
        raise ConnectionAbortedError("the sandbox dropped this reply on request")
    transport.close()
    while not (await receive())["type"].endswith(".disconnect"):
        pass


async def hang_up_midway(reply: Response, scope: Scope, receive: Receive, send: Send) -> None:
    """Send the headers and a first piece of the body: one event of a stream, or half of anything else."""
    started = False

    async def send_first_piece(message: Message) -> None:
        nonlocal started
        if message["type"] != "http.response.body":
            await send(message)
        elif not started:
            started, body = True, message["body"]
            piece = body if message.get("more_body") else body[: len(body) // 2]
            await send({"type": "http.response.body", "body": piece, "more_body": True})

    if scope["type"] == "http":
        await reply(scope, receive, send_first_piece)
    await hang_up(receive, send)

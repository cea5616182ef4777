"""Failures on demand: errors, delays and broken connections."""

from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, model_validator
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from gateway.sandbox.core.calls import Record
from gateway.sandbox.core.settings import Seconds

Drop = Literal["before", "after", "midway"]
HeaderText = Annotated[str, Field(pattern=r"^[!-~]([ -~]*[!-~])?$")]


class Fault(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    path: str | None
    method: str | None
    times: PositiveInt | None
    status: Annotated[int, Field(ge=400, le=599)] | None
    retry_after: NonNegativeInt | Seconds | HeaderText | None
    delay: Seconds
    drop: Drop | None
    charge: bool

    @model_validator(mode="after")
    def _has_one_outcome(self) -> Self:
        if self.status and self.drop:
            raise ValueError("give status or drop, not both")
        if not (self.status or self.drop or self.delay):
            raise ValueError("give a status, a drop or a delay")
        return self

    @property
    def carries_out(self) -> bool:
        return self.charge if self.status else self.drop != "before"

    def matches(self, record: Record) -> bool:
        right_method = self.method is None or self.method.upper() == record.method
        return right_method and (self.path is None or fnmatchcase(record.path, self.path))


def take_fault(faults: list[Fault], record: Record) -> Fault | None:
    """Use up one turn of the oldest fault that matches."""
    for index, fault in enumerate(faults):
        if fault.matches(record):
            if fault.times == 1:
                del faults[index]
            elif fault.times:
                fault.times -= 1
            return fault
    return None


async def hang_up(receive: Receive, send: Send) -> None:
    # ASGI cannot close a connection without a reply, but uvicorn's `send` leads to its socket.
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

"""One answer in the three chat formats, whole or as server-sent events."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass

from starlette.responses import Response, StreamingResponse

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, json_reply, to_json
from gateway.sandbox.llm.tokens import Usage

TOKEN = "word "


@dataclass(frozen=True, slots=True)
class Answer:
    id: str
    model: str
    created: int
    usage: Usage

    @property
    def text(self) -> str:
        return TOKEN * self.usage.per_choice

    def whole(self) -> Json:
        raise NotImplementedError

    def events(self, request: Json) -> Iterator[str]:
        raise NotImplementedError

    def reply(self, call: Call, stream_delay: float, *, keep_alive: bool = False) -> Response:
        if not is_streamed(call):
            return json_reply(self.whole())

        async def stream() -> AsyncIterator[str]:
            if keep_alive:
                yield ": keep-alive\n\n"
            for event in self.events(call.fields):
                yield event
                await asyncio.sleep(stream_delay)

        return StreamingResponse(stream(), media_type="text/event-stream")


class Completion(Answer):
    def whole(self) -> Json:
        choice = {"message": {"role": "assistant", "content": self.text}, "finish_reason": self._finish_reason()}
        choices = [{"index": index, **choice} for index in range(self.usage.choices)]
        return self._head("chat.completion") | {"choices": choices, "usage": self._usage()}

    def events(self, request: Json) -> Iterator[str]:
        for index in range(self.usage.choices):
            yield self._delta(index, {"role": "assistant", "content": ""})
            for _ in range(self.usage.per_choice):
                yield self._delta(index, {"content": TOKEN})
            yield self._delta(index, {}, self._finish_reason())
        options = request.get("stream_options")
        if isinstance(options, dict) and options.get("include_usage"):
            yield self._chunk(choices=[], usage=self._usage())
        yield "data: [DONE]\n\n"

    def _delta(self, index: int, delta: Json, finish_reason: str | None = None) -> str:
        return self._chunk(choices=[{"index": index, "delta": delta, "finish_reason": finish_reason}])

    def _chunk(self, **fields: object) -> str:
        return f"data: {to_json(self._head('chat.completion.chunk') | fields)}\n\n"

    def _head(self, kind: str) -> Json:
        return {"id": f"chatcmpl-{self.id}", "object": kind, "created": self.created, "model": self.model}

    def _finish_reason(self) -> str:
        return "length" if self.usage.cut_short else "stop"

    def _usage(self) -> Json:
        usage = self.usage
        return {"prompt_tokens": usage.prompt, "completion_tokens": usage.output, "total_tokens": usage.total}


class Message(Answer):
    def whole(self) -> Json:
        return {
            "id": f"msg_{self.id}",
            "type": "message",
            "role": "assistant",
            "model": self.model,
            "content": [{"type": "text", "text": self.text}],
            "stop_reason": "max_tokens" if self.usage.cut_short else "end_turn",
            "usage": {"input_tokens": self.usage.prompt, "output_tokens": self.usage.output},
        }

    def events(self, request: Json) -> Iterator[str]:
        whole = self.whole()
        opening = {"content": [], "stop_reason": None, "usage": whole["usage"] | {"output_tokens": 0}}
        yield _event("message_start", message=whole | opening)
        yield _event("content_block_start", index=0, content_block={"type": "text", "text": ""})
        for _ in range(self.usage.output):
            yield _event("content_block_delta", index=0, delta={"type": "text_delta", "text": TOKEN})
        yield _event("content_block_stop", index=0)
        stop = {"stop_reason": whole["stop_reason"]}
        yield _event("message_delta", delta=stop, usage={"output_tokens": self.usage.output})
        yield _event("message_stop")


class ModelResponse(Answer):
    def whole(self) -> Json:
        part = {"type": "output_text", "text": self.text, "annotations": []}
        item = {
            "type": "message",
            "id": f"msg_{self.id}",
            "status": "completed",
            "role": "assistant",
            "content": [part],
        }
        usage = self.usage
        return {
            "id": f"resp_{self.id}",
            "object": "response",
            "created_at": self.created,
            "status": "completed",
            "model": self.model,
            "output": [item],
            "usage": {"input_tokens": usage.prompt, "output_tokens": usage.output, "total_tokens": usage.total},
        }

    def events(self, request: Json) -> Iterator[str]:
        for number, (kind, fields) in enumerate(self._steps()):
            yield _event(f"response.{kind}", sequence_number=number, **fields)

    def _steps(self) -> Iterator[tuple[str, Json]]:
        whole = self.whole()
        [item] = whole["output"]
        [part] = item["content"]
        place = {"item_id": item["id"], "output_index": 0, "content_index": 0}
        yield "created", {"response": whole | {"status": "in_progress", "output": [], "usage": None}}
        yield "output_item.added", {"output_index": 0, "item": item | {"status": "in_progress", "content": []}}
        yield "content_part.added", place | {"part": part | {"text": ""}}
        for _ in range(self.usage.output):
            yield "output_text.delta", place | {"delta": TOKEN, "logprobs": []}
        yield "output_text.done", place | {"text": self.text, "logprobs": []}
        yield "content_part.done", place | {"part": part}
        yield "output_item.done", {"output_index": 0, "item": item}
        yield "completed", {"response": whole}


FORMATS: dict[str, type[Answer]] = {
    "/v1/chat/completions": Completion,
    "/v1/messages": Message,
    "/v1/responses": ModelResponse,
}


def is_streamed(call: Call) -> bool:
    return bool(call.fields.get("stream"))


def _event(kind: str, **fields: object) -> str:
    return f"event: {kind}\ndata: {to_json({'type': kind, **fields})}\n\n"

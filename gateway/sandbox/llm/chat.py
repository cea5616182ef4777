"""One answer in the three chat formats, whole or as server-sent events."""

from collections.abc import Iterator
from dataclasses import dataclass

from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.settings import StreamUsage
from gateway.sandbox.llm.streams import DONE, Event, data_event, named_event
from gateway.sandbox.llm.tokens import Iteration, Usage

TOKEN = "word "
CHAT, MESSAGES, RESPONSES = "/v1/chat/completions", "/v1/messages", "/v1/responses"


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

    def events(self, request: Json, stream_usage: StreamUsage) -> Iterator[Event]:
        raise NotImplementedError

    def _cache_details(self) -> Json:
        if not (self.usage.cache_read or self.usage.cache_write):
            return {}
        return {"cached_tokens": self.usage.cache_read, "cache_write_tokens": self.usage.cache_write}


class Completion(Answer):
    def whole(self) -> Json:
        choice = {"message": {"role": "assistant", "content": self.text}, "finish_reason": self._finish_reason()}
        choices = [{"index": index, **choice} for index in range(self.usage.choices)]
        return self._head("chat.completion") | {"choices": choices, "usage": self._usage()}

    def events(self, request: Json, stream_usage: StreamUsage) -> Iterator[Event]:
        for index in range(self.usage.choices):
            yield self._delta(index, {"role": "assistant", "content": ""})
            for _ in range(self.usage.per_choice):
                yield self._delta(index, {"content": TOKEN}, tokens=1)
            yield self._delta(index, {}, self._finish_reason())
        options = request.get("stream_options")
        asked = isinstance(options, dict) and options.get("include_usage")
        if stream_usage == "always" or (stream_usage == "standard" and asked):
            yield data_event(self._head("chat.completion.chunk") | {"choices": [], "usage": self._usage()})
        yield DONE

    def _delta(self, index: int, delta: Json, finish_reason: str | None = None, tokens: int = 0) -> Event:
        choice = {"index": index, "delta": delta, "finish_reason": finish_reason}
        return data_event(self._head("chat.completion.chunk") | {"choices": [choice]}, tokens)

    def _head(self, kind: str) -> Json:
        return {"id": f"chatcmpl-{self.id}", "object": kind, "created": self.created, "model": self.model}

    def _finish_reason(self) -> str:
        return "length" if self.usage.cut_short else "stop"

    def _usage(self) -> Json:
        usage = self.usage
        counts: Json = {"prompt_tokens": usage.prompt, "completion_tokens": usage.output, "total_tokens": usage.total}
        details = self._cache_details()
        if usage.audio:
            details["audio_tokens"] = min(usage.audio, usage.prompt)
            counts["completion_tokens_details"] = {"audio_tokens": min(usage.audio, usage.output)}
        return counts | {"prompt_tokens_details": details} if details else counts


class Message(Answer):
    def whole(self) -> Json:
        return {
            "id": f"msg_{self.id}",
            "type": "message",
            "role": "assistant",
            "model": self.model,
            "content": [{"type": "text", "text": self.text}],
            "stop_reason": "max_tokens" if self.usage.cut_short else "end_turn",
            "usage": self._input_counts() | self._closing_counts(),
        }

    def events(self, request: Json, stream_usage: StreamUsage) -> Iterator[Event]:
        whole = self.whole()
        counts = self._input_counts() | {"output_tokens": 0}
        opening: Json = whole | {"content": [], "stop_reason": None, "usage": counts}
        closing: Json = {"delta": {"stop_reason": whole["stop_reason"]}, "usage": self._closing_counts()}
        if stream_usage == "never":
            del opening["usage"], closing["usage"]
        yield named_event("message_start", message=opening)
        yield named_event("content_block_start", index=0, content_block={"type": "text", "text": ""})
        for _ in range(self.usage.output):
            yield named_event("content_block_delta", tokens=1, index=0, delta={"type": "text_delta", "text": TOKEN})
        yield named_event("content_block_stop", index=0)
        yield named_event("message_delta", **closing)
        yield named_event("message_stop")

    def _input_counts(self) -> Json:
        """Unlike the other formats, this one leaves cached tokens out of its input count."""
        usage = self.usage
        counts = {"input_tokens": usage.prompt - usage.cache_read - usage.cache_write}
        return counts | _message_cache(usage.cache_read, usage.cache_write) if self._cache_details() else counts

    def _closing_counts(self) -> Json:
        counts = {"output_tokens": self.usage.output}
        if not self.usage.iterations:
            return counts
        own = {"type": "message"} | _message_cache(0, 0) | self._input_counts() | counts
        return counts | {"iterations": [*map(_iteration, self.usage.iterations), own]}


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
        usage, details = self.usage, self._cache_details()
        counts = {"input_tokens": usage.prompt, "output_tokens": usage.output, "total_tokens": usage.total}
        return {
            "id": f"resp_{self.id}",
            "object": "response",
            "created_at": self.created,
            "status": "completed",
            "model": self.model,
            "output": [item],
            "usage": counts | {"input_tokens_details": details} if details else counts,
        }

    def events(self, request: Json, stream_usage: StreamUsage) -> Iterator[Event]:
        for number, (kind, fields) in enumerate(self._steps(stream_usage)):
            yield named_event(f"response.{kind}", tokens=int("delta" in fields), sequence_number=number, **fields)

    def _steps(self, stream_usage: StreamUsage) -> Iterator[tuple[str, Json]]:
        whole = self.whole()
        if stream_usage == "never":
            del whole["usage"]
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


FORMATS: dict[str, type[Answer]] = {CHAT: Completion, MESSAGES: Message, RESPONSES: ModelResponse}


def _message_cache(read: int, written: int) -> Json:
    return {"cache_read_input_tokens": read, "cache_creation_input_tokens": written}


def _iteration(iteration: Iteration) -> Json:
    counts = {"type": iteration.type, "input_tokens": iteration.input, "output_tokens": iteration.output}
    return counts | _message_cache(0, 0) | ({"model": iteration.model} if iteration.model else {})

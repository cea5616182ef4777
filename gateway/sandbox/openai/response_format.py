"""A response as an object, and as the events that build it."""

from collections.abc import Iterator

from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.streams import Event, named_event
from gateway.sandbox.metered.answer import BROKE_OFF, Answer
from gateway.sandbox.metered.usage import Usage

NO_IMAGES = {
    "input_tokens": 0,
    "input_tokens_details": {"image_tokens": 0, "text_tokens": 0},
    "output_tokens": 0,
    "total_tokens": 0,
}


def unfinished(answer: Answer, background: bool) -> Json:
    return {
        "id": f"resp_{answer.id}",
        "object": "response",
        "created_at": answer.created,
        "status": "queued" if background else "in_progress",
        "background": background,
        "model": answer.name,
        "service_tier": answer.tier,
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
        "output": [],
        "error": None,
        "incomplete_details": None,
        "usage": None,
    }


def finished(answer: Answer, background: bool, shows_tool_usage: bool) -> Json:
    response = unfinished(answer, background) | {"status": "completed", "output": _output(answer)}
    if answer.script.ending in ("error", "failed"):
        response |= {"status": "failed", "error": {"code": "server_error", "message": BROKE_OFF}}
    elif answer.cut_short:
        response |= {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
    if not answer.script.omit_usage:
        response["usage"] = _usage(answer.usage)
        if shows_tool_usage:
            response["tool_usage"] = {"web_search": {"num_requests": answer.usage.searches}, "image_gen": NO_IMAGES}
    return response


def events(answer: Answer, response: Json) -> Iterator[Event]:
    for number, (kind, fields) in enumerate(_steps(answer, response)):
        yield named_event(kind, sequence_number=number, **fields)


def _steps(answer: Answer, response: Json) -> Iterator[tuple[str, Json]]:
    opening = unfinished(answer, response["background"])
    yield "response.created", {"response": opening}
    yield "response.in_progress", {"response": opening | {"status": "in_progress"}}
    *searches, message = response["output"]
    for index, search in enumerate(searches):
        yield "response.output_item.added", {"output_index": index, "item": search | {"status": "in_progress"}}
        yield "response.output_item.done", {"output_index": index, "item": search}
    [part] = message["content"]
    item = {"output_index": len(searches)}
    place = item | {"item_id": message["id"], "content_index": 0}
    yield "response.output_item.added", item | {"item": message | {"status": "in_progress", "content": []}}
    yield "response.content_part.added", place | {"part": part | {"text": ""}}
    for word in answer.words:
        yield "response.output_text.delta", place | {"delta": word, "logprobs": []}
    if answer.breaks_off:
        yield "error", {"code": "server_error", "message": BROKE_OFF, "param": None}
        return
    yield "response.output_text.done", place | {"text": answer.text, "logprobs": []}
    yield "response.content_part.done", place | {"part": part}
    yield "response.output_item.done", item | {"item": message}
    yield f"response.{response['status']}", {"response": response}


def _output(answer: Answer) -> list[Json]:
    web: Json = {"type": "web_search_call", "action": {"type": "search", "query": "word"}}
    file: Json = {"type": "file_search_call", "queries": ["word"]}
    part = {"type": "output_text", "text": answer.text, "annotations": []}
    message: Json = {"type": "message", "role": "assistant", "content": [part]}
    items = [web] * answer.usage.searches + [file] * answer.usage.file_searches + [message]
    return [{"id": f"item_{answer.id}_{index}", "status": "completed"} | item for index, item in enumerate(items)]


def _usage(usage: Usage) -> Json:
    return {
        "input_tokens": usage.all_input,
        "input_tokens_details": {
            "cached_tokens": usage.cache_read,
            "cache_write_tokens": usage.all_cache_writes,
            "cache_write_tokens_details": {
                "ttl_30m_tokens": usage.cache_write,
                "ttl_12h_tokens": usage.cache_write_long,
            },
        },
        "output_tokens": usage.all_output,
        "output_tokens_details": {"reasoning_tokens": usage.reasoning},
        "total_tokens": usage.all_input + usage.all_output,
    }

"""A message as an object, and as the events that build it."""

from collections.abc import Iterator

from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.streams import Event, named_event
from gateway.sandbox.metered.answer import BROKE_OFF, Answer
from gateway.sandbox.metered.usage import Usage


def message(answer: Answer) -> Json:
    reply = {
        "id": f"msg_{answer.id}",
        "type": "message",
        "role": "assistant",
        "model": answer.name,
        "content": [{"type": "text", "text": answer.text}] if answer.words else [],
        **_stop(answer),
    }
    return reply | _reported(answer, _opening(answer) | _inputs(answer.usage) | _tools(answer) | _closing(answer))


def events(answer: Answer) -> Iterator[Event]:
    """No one event has all of the usage: a later one overwrites some counts and omits the rest."""
    usage, unstopped = answer.usage, dict.fromkeys(_stop(answer))
    first_turn = _inputs(usage.model_copy(update={"tool_input": 0})) | {"output_tokens": min(usage.all_output, 1)}
    opening: Json = message(answer) | unstopped | {"content": []} | _reported(answer, _opening(answer) | first_turn)
    yield named_event("message_start", message=opening)
    yield named_event("ping")
    if answer.words:
        yield named_event("content_block_start", index=0, content_block={"type": "text", "text": ""})
        for word in answer.words:
            yield named_event("content_block_delta", index=0, delta={"type": "text_delta", "text": word})
        yield named_event("content_block_stop", index=0)
    if answer.breaks_off:
        yield named_event("error", error={"type": "overloaded_error", "message": BROKE_OFF})
        return
    so_far = _inputs(usage) | _tools(answer) | {"output_tokens": (usage.all_output + 1) // 2}
    yield named_event("message_delta", 0, delta=unstopped, **_reported(answer, so_far))
    yield named_event("message_delta", 0, delta=_stop(answer), **_reported(answer, _closing(answer)))
    yield named_event("message_stop")


def _stop(answer: Answer) -> Json:
    stop: Json = {"stop_reason": "max_tokens" if answer.cut_short else "end_turn", "stop_sequence": None}
    if category := answer.script.refusal:
        stop |= {"stop_reason": "refusal", "stop_details": {"type": "refusal", "category": category}}
    return stop


def _reported(answer: Answer, usage: Json) -> Json:
    return {} if answer.script.omit_usage else {"usage": usage}


def _opening(answer: Answer) -> Json:
    geo = "us" if answer.regional else "global"
    return _cache_split(answer.usage) | {"service_tier": "standard", "speed": answer.tier, "inference_geo": geo}


def _inputs(usage: Usage) -> Json:
    return {
        "input_tokens": usage.all_input - usage.cache_read - usage.all_cache_writes,
        "cache_read_input_tokens": usage.cache_read,
        "cache_creation_input_tokens": usage.all_cache_writes,
    }


def _cache_split(usage: Usage) -> Json:
    split = {"ephemeral_5m_input_tokens": usage.cache_write, "ephemeral_1h_input_tokens": usage.cache_write_long}
    return {"cache_creation": split}


def _tools(answer: Answer) -> Json:
    searches = answer.usage.searches
    return {"server_tool_use": {"web_search_requests": searches, "web_fetch_requests": 0}} if searches else {}


def _closing(answer: Answer) -> Json:
    usage, others = answer.usage, answer.iterations
    counts: Json = {"output_tokens": usage.all_output, "output_tokens_details": {"thinking_tokens": usage.reasoning}}
    if others:
        own_kind = "fallback_message" if any(each.type == "message" for each in others) else "message"
        entries = [_iteration(each.type, each.model or answer.name, each) for each in others]
        counts["iterations"] = [*entries, _iteration(own_kind, answer.name, usage)]
    return counts


def _iteration(kind: str, model: str, usage: Usage) -> Json:
    entry = {"type": kind, "output_tokens": usage.all_output} | _inputs(usage) | _cache_split(usage)
    return entry if kind == "compaction" else entry | {"model": model}

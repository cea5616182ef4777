"""Generated content as one object, and as the chunks of a stream."""

from collections.abc import Iterator

from gateway.sandbox.core.replies import Json
from gateway.sandbox.gemini.settings import GeminiSettings
from gateway.sandbox.metered.answer import BROKE_OFF, Answer
from gateway.sandbox.metered.usage import Usage

CONTINUATION_TOKEN = "bW9yZQ=="


def content(answer: Answer, settings: GeminiSettings) -> Json:
    return _last(answer, answer.text) | _metadata(answer, answer.usage, settings)


def chunks(answer: Answer, settings: GeminiSettings) -> Iterator[Json]:
    """Usage comes as running totals, and every second chunk has none."""
    usage, words = answer.usage, answer.words or [""]
    for number, word in enumerate(words, 1):
        so_far = usage.model_copy(update={"output": usage.output * number // len(words)})
        shows_usage = number % 2 or number == len(words)
        yield _reply(answer, word) | (_metadata(answer, so_far, settings) if shows_usage else {})
        if answer.breaks_off:
            yield {"error": {"code": 503, "message": BROKE_OFF, "status": "UNAVAILABLE"}}
            return
    yield _last(answer, "") | (_metadata(answer, usage, settings) if settings.last_chunk_has_usage else {})


def _reply(answer: Answer, text: str) -> Json:
    said = {"role": "model", "parts": [{"text": text}]}
    candidates = [{"content": said, "index": index} for index in range(answer.answers)]
    return {"candidates": candidates, "modelVersion": answer.name, "responseId": answer.id}


def _last(answer: Answer, text: str) -> Json:
    reply = _reply(answer, text)
    for candidate in reply["candidates"]:
        candidate["finishReason"] = "MAX_TOKENS" if answer.cut_short else "STOP"
    first = reply["candidates"][0]
    if answer.script.ending == "continuation":
        first |= {"finishReason": "CONTINUATION", "continuationToken": CONTINUATION_TOKEN}
    if answer.usage.searches:
        first["groundingMetadata"] = {"webSearchQueries": [f"query {n}" for n in range(answer.usage.searches)]}
    return reply


def _metadata(answer: Answer, usage: Usage, settings: GeminiSettings) -> Json:
    if answer.script.omit_usage:
        return {}
    prompt, visible = usage.all_input - usage.tool_input, usage.all_output - usage.reasoning
    counts = {
        "promptTokenCount": prompt,
        "cachedContentTokenCount": usage.cache_read,
        "toolUsePromptTokenCount": usage.tool_input,
        "candidatesTokenCount": usage.all_output if settings.thoughts_inside else visible,
        "thoughtsTokenCount": usage.reasoning,
        "totalTokenCount": usage.all_input + usage.all_output,
        "promptTokensDetails": _by_modality(prompt, AUDIO=usage.audio_input),
        "candidatesTokensDetails": _by_modality(visible, AUDIO=usage.audio_output, IMAGE=usage.image_output),
        "serviceTier": answer.tier,
    }
    # A count of zero is left out, as in any JSON made from a protocol buffer.
    return {"usageMetadata": {name: value for name, value in counts.items() if value}}


def _by_modality(total: int, **media: int) -> list[Json]:
    counts = {"TEXT": total - sum(media.values()), **media}
    return [{"modality": name, "tokenCount": count} for name, count in counts.items() if count]

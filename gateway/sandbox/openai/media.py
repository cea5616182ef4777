"""Speech, transcriptions and images."""

import math

from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.metered.demand import Demand
from gateway.sandbox.metered.fields import BadField, require, whole
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.prompt import AUDIO_BYTES_A_SECOND, Prompt
from gateway.sandbox.metered.usage import Usage

LONGEST_SPEECH = 4096
LEAST_BYTES_A_SECOND = 1000
MOST_IMAGES = 10
IMAGE_TOKENS = {"low": 400, "medium": 1600, "high": 6240}


def speak(meter: Meter, call: Call) -> Response:
    name, text = call.required("model"), call.required("input")
    model = meter.find(name, "speech")
    if len(text) > LONGEST_SPEECH:
        raise BadField("input", f"must be at most {LONGEST_SPEECH} characters")
    prompt = Prompt(model)
    prompt.add_text(text)
    demand = Demand(name, prompt, model.max_output, medium="audio_output")
    meter.serve(call, demand, Usage(characters=len(text)) if model.characters else None)
    return Response(bytes(64), media_type="audio/mpeg")


def transcribe(meter: Meter, call: Call) -> Response | Json:
    """The audio is not decoded, so its length is taken from the size of the upload."""
    name = call.required("model")
    model = meter.find(name, "transcription")
    require(call.fields, "file")
    seconds = math.ceil(
        call.record.size / (LEAST_BYTES_A_SECOND if meter.settings.spends_all else AUDIO_BYTES_A_SECOND)
    )
    prompt = Prompt(model)
    prompt.audio = min(seconds * model.audio_tokens_a_second, model.context)
    is_plain = call.text("response_format") in ("text", "srt", "vtt")
    answer = meter.serve(call, Demand(name, prompt, model.max_output), Usage(seconds=seconds) if model.second else None)
    reply, used = {"text": answer.text or "word"}, answer.usage
    if is_plain:
        return Response(reply["text"], media_type="text/plain")
    if answer.script.omit_usage:
        return reply
    if model.second:
        return reply | {"usage": {"type": "duration", "seconds": used.seconds}}
    details = {"audio_tokens": used.audio_input, "text_tokens": used.all_input - used.audio_input}
    return reply | {"usage": {"type": "tokens", "input_token_details": details} | _totals(used)}


def draw(meter: Meter, call: Call) -> Json:
    name, worst = call.required("model"), meter.settings.spends_all
    prompt = Prompt(meter.find(name, "image"))
    prompt.add_text(call.required("prompt"))
    count = whole(call.fields, "n", most=MOST_IMAGES) or 1
    each = IMAGE_TOKENS.get(call.text("quality") or "auto", IMAGE_TOKENS["high" if worst else "medium"])
    answer = meter.serve(call, Demand(name, prompt), Usage(input=prompt.tokens(worst), image_output=count * each))
    reply = {"created": answer.created, "data": [{"b64_json": "AAAA"}] * count}
    usage = _totals(answer.usage) | {"input_tokens_details": {"text_tokens": answer.usage.all_input, "image_tokens": 0}}
    return reply if answer.script.omit_usage else reply | {"usage": usage}


def _totals(usage: Usage) -> Json:
    total = usage.all_input + usage.all_output
    return {"input_tokens": usage.all_input, "output_tokens": usage.all_output, "total_tokens": total}

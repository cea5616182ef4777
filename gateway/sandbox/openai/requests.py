"""Reads what a chat completion or a response asks for."""

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.metered.demand import Demand, Tools
from gateway.sandbox.metered.fields import BadField, one_of, refuse_unsupported, require, section, sections, whole
from gateway.sandbox.metered.models import Model
from gateway.sandbox.metered.prompt import Prompt
from gateway.sandbox.openai.settings import OpenAiSettings

MOST_CHOICES = 128
LEAST_OUTPUT_TOKENS = 16
HIGH_DETAIL_TOKENS = 3000
STORED_FIELDS = ("previous_response_id", "conversation", "prompt")
STORED_PARTS = ("file", "input_file", "input_video", "item_reference")
SERVER_TOOLS = ("web_search", "file_search", "code_interpreter", "mcp", "image_generation")


class OpenAiPrompt(Prompt):
    def read_part(self, part: Json) -> bool:
        kind = part.get("type")
        if kind in ("image_url", "input_image"):
            detail = (section(part, "image_url") if kind == "image_url" else part).get("detail")
            most = self.model.image_tokens
            self.add_image(part, min(most, HIGH_DETAIL_TOKENS) if detail in ("low", "high") else most)
        elif kind == "input_audio":
            self.add_audio(section(part, "input_audio").get("data"))
        elif kind in STORED_PARTS or (kind is None and part.keys() == {"id"}):  # A reference may omit its type.
            self.add_stored(part)
        else:
            return False
        return True


def read_prompt(fields: Json, model: Model) -> Prompt:
    prompt = OpenAiPrompt(model)
    for name in STORED_FIELDS:
        prompt.add_stored(fields.get(name))
    for name in ("tools", "functions", "response_format"):
        prompt.add_json(fields.get(name))
    prompt.add_json(section(fields, "text").get("format"))
    prompt.read([fields.get(name) for name in ("instructions", "messages", "input")])
    ttl = one_of(section(fields, "prompt_cache_options"), "ttl", "30m", "12h")
    if model.cache_write is not None:  # These models write the cache without being asked to.
        prompt.mark(long=ttl == "12h")
    return prompt


def chat_demand(call: Call, model: Model, settings: OpenAiSettings) -> Demand:
    fields = call.fields
    require(fields, "messages")
    sections(fields, "messages")
    refuse_unsupported(fields, model.refuses)
    if fields.get("stream_options") is not None and not fields.get("stream"):
        raise BadField("stream_options", "is only for streamed calls")
    if fields.get("service_tier") == "ultrafast":
        raise BadField("service_tier", "cannot be ultrafast in a chat completion")
    limits = [whole(fields, name, most=model.max_output) or 0 for name in ("max_completion_tokens", "max_tokens")]
    return Demand(
        call.required("model"),
        read_prompt(fields, model),
        limit=max(limits) or model.max_output,
        answers=whole(fields, "n", most=MOST_CHOICES) or 1,
        thinks=model.thinks,
        medium="audio_output" if "audio" in str(fields.get("modalities")) else "output",
        tier=_tier(fields, model, settings),
        regional=_is_regional(call, settings),
    )


def response_demand(call: Call, model: Model, settings: OpenAiSettings) -> Demand:
    fields = call.fields
    if not any(fields.get(name) for name in STORED_FIELDS):
        require(fields, "input")
    refuse_unsupported(fields, ("max_tokens", "max_completion_tokens", "n", "messages"))
    refuse_unsupported(section(fields, "stream_options"), ("include_usage",))
    return Demand(
        call.required("model"),
        read_prompt(fields, model),
        limit=whole(fields, "max_output_tokens", LEAST_OUTPUT_TOKENS, model.max_output) or model.max_output,
        thinks=model.thinks,
        tools=_tools(fields, settings),
        tier=_tier(fields, model, settings),
        regional=_is_regional(call, settings),
    )


def _tools(fields: Json, settings: OpenAiSettings) -> Tools:
    """One cap covers all the tools, so every call goes to the dearest."""
    kinds = [str(tool.get("type")) for tool in sections(fields, "tools")]
    calls = whole(fields, "max_tool_calls") or settings.uncapped_tool_uses
    if any(kind.startswith("web_search") for kind in kinds):
        return Tools(calls, searches=calls)
    if "file_search" in kinds:
        return Tools(calls, file_searches=calls)
    return Tools(calls if any(kind in SERVER_TOOLS for kind in kinds) else 0)


def _tier(fields: Json, model: Model, settings: OpenAiSettings) -> str:
    offered = [*model.tiers, *(["fast"] if "priority" in model.tiers else [])]
    asked = one_of(fields, "service_tier", "auto", "default", *offered)
    if asked is None or asked == "auto":
        return settings.default_tier if settings.default_tier in offered else "default"
    return "priority" if asked == "fast" else asked


def _is_regional(call: Call, settings: OpenAiSettings) -> bool:
    return settings.regional or call.header("host").startswith(("us.", "eu."))

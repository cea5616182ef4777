"""Reads what a message asks for."""

from gateway.sandbox.anthropic.settings import AnthropicSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.metered.demand import Demand, Tools
from gateway.sandbox.metered.fields import BadField, one_of, refuse_unsupported, require, section, sections, whole
from gateway.sandbox.metered.models import Model
from gateway.sandbox.metered.prompt import Prompt

LEAST_BUDGET = 1024
MOST_TURNS = 10
USUAL_TOOL_PROMPT, LONGEST_TOOL_PROMPT = 350, 804
TOOLSET_PROMPTS = {"computer": 4600, "browser": 7600}
SERVER_TOOLS = ("web_search", "web_fetch", "code_execution", "tool_search", "advisor")


class AnthropicPrompt(Prompt):
    def read_part(self, part: Json) -> bool:
        kind = part.get("type")
        if kind == "image":
            self.add_image(part, self.model.image_tokens)
        elif kind == "document" and section(part, "source").get("type") not in ("text", "content"):
            self.add_stored(part)
        else:
            return False
        return True

    def after_part(self, part: Json) -> None:
        if control := section(part, "cache_control"):
            self.mark(long=one_of(control, "ttl", "5m", "1h") == "1h")


def read_prompt(fields: Json, model: Model) -> Prompt:
    require(fields, "messages")
    prompt, tools = AnthropicPrompt(model), sections(fields, "tools")
    if tools or fields.get("mcp_servers"):
        prompt.add(USUAL_TOOL_PROMPT, LONGEST_TOOL_PROMPT)
    for tool in tools:
        hidden = TOOLSET_PROMPTS.get(str(tool.get("type")).partition("_")[0], 0)
        prompt.add(hidden, hidden)
        prompt.add_json(tool)
        prompt.after_part(tool)
    prompt.add_json(section(fields, "output_config").get("format"))
    prompt.read(fields.get("system"))
    prompt.add_stored(section(fields, "thread").get("previous_message_id"))
    prompt.read(sections(fields, "messages"))
    prompt.after_part(fields)
    return prompt


def message_demand(call: Call, model: Model, settings: AnthropicSettings) -> Demand:
    fields = call.fields
    require(fields, "max_tokens")
    refuse_unsupported(fields, ("max_completion_tokens", "max_output_tokens", "n", "stream_options"))
    limit = whole(fields, "max_tokens", 0, model.max_output) or 0
    one_of(fields, "service_tier", "auto", "standard_only")
    geo = one_of(fields, "inference_geo", "global", "us")
    return Demand(
        call.required("model"),
        read_prompt(fields, model),
        limit,
        thinks=_thinks(call, model, limit),
        tools=_tools(fields, settings) if limit else Tools(),
        limits_each_turn=True,
        tier=one_of(fields, "speed", "standard", *model.tiers) or "standard",
        regional=geo == "us" if geo else settings.regional,
    )


def tools_of_kind(fields: Json, *kinds: str) -> list[Json]:
    return [tool for tool in sections(fields, "tools") if str(tool.get("type")).startswith(kinds)]


def allowed_uses(tools: list[Json], settings: AnthropicSettings) -> int:
    return sum(whole(tool, "max_uses") or settings.uncapped_tool_uses for tool in tools)


def _tools(fields: Json, settings: AnthropicSettings) -> Tools:
    """The loop pauses after ten model calls, but one of them can make several searches."""
    calls = allowed_uses(tools_of_kind(fields, *SERVER_TOOLS) + sections(fields, "mcp_servers"), settings)
    return Tools(min(calls, MOST_TURNS - 1), searches=allowed_uses(tools_of_kind(fields, "web_search"), settings))


def _thinks(call: Call, model: Model, limit: int) -> bool:
    thinking = section(call.fields, "thinking")
    refuse_unsupported(thinking, model.refuses)
    if thinking.get("type") != "enabled":
        refuse_unsupported(thinking, ("budget_tokens",))
        return thinking.get("type") == "adaptive"
    require(thinking, "budget_tokens")
    budget = whole(thinking, "budget_tokens", LEAST_BUDGET) or 0
    if budget >= limit and "interleaved-thinking" not in call.header("anthropic-beta"):
        raise BadField("max_tokens", "must be greater than thinking.budget_tokens")
    return True

"""Reads what a call to generate content asks for."""

from gateway.sandbox.core.replies import Json
from gateway.sandbox.gemini.settings import GeminiSettings
from gateway.sandbox.gemini.spelling import camel_cased
from gateway.sandbox.metered.demand import Demand, Tools
from gateway.sandbox.metered.fields import one_of, refuse_unsupported, require, section, sections, whole
from gateway.sandbox.metered.models import Model
from gateway.sandbox.metered.prompt import Prompt

MOST_CANDIDATES = 8
AUTOMATIC = -1
SEARCH_TOOLS = {"googleSearch", "googleSearchRetrieval"}
SERVER_TOOLS = SEARCH_TOOLS | {"googleMaps", "urlContext", "fileSearch", "codeExecution", "mcpServers"}


class GeminiPrompt(Prompt):
    def read_part(self, part: Json) -> bool:
        part = camel_cased(part)
        media = camel_cased(section(part, "inlineData") or section(part, "fileData"))
        kind = str(media.get("mimeType"))
        if kind.startswith("image/"):
            self.add_image(part, self.model.image_tokens)
        elif kind.startswith("audio/"):
            self.add_audio(media.get("data"))
        else:
            self.add_stored(media)
        return bool(media)


def read_prompt(fields: Json, model: Model) -> Prompt:
    """An explicit cache is left out, because it has a rate of its own."""
    require(fields, "contents")
    prompt, config = GeminiPrompt(model), camel_cased(section(fields, "generationConfig"))
    prompt.add_stored(fields.get("continuationToken"))
    for definition in (fields.get("tools"), config.get("responseSchema"), config.get("responseJsonSchema")):
        prompt.add_json(definition)
    prompt.read([fields.get("systemInstruction"), fields["contents"]])
    return prompt


def content_demand(name: str, fields: Json, model: Model, settings: GeminiSettings) -> Demand:
    refuse_unsupported(fields, ("maxTokens", "maxOutputTokens", "stream", "streamOptions"))
    config = camel_cased(section(fields, "generationConfig"))
    refuse_unsupported(config, model.refuses)
    tier = one_of(fields, "serviceTier", "unspecified", "standard", *model.tiers)
    draws = model.image_output is not None and "IMAGE" in str(config.get("responseModalities") or "IMAGE").upper()
    return Demand(
        name,
        read_prompt(fields, model),
        limit=whole(config, "maxOutputTokens", most=model.max_output) or model.max_output,
        answers=whole(config, "candidateCount", most=MOST_CANDIDATES) or 1,
        thinks=_thinks(camel_cased(section(config, "thinkingConfig")), model),
        medium="image_output" if draws else "output",
        tools=_tools(fields, settings),
        tier=tier if tier and tier in model.tiers else "standard",
    )


def _thinks(thinking: Json, model: Model) -> bool:
    """A budget may be overrun, so only a budget of zero changes what is used."""
    refuse_unsupported(thinking, model.refuses)
    if thinking.get("thinkingBudget") == AUTOMATIC:
        return model.thinks
    least, most = model.thinking_budgets or (0, model.max_output)
    return whole(thinking, "thinkingBudget", least, most) != 0 and model.thinks


def _tools(fields: Json, settings: GeminiSettings) -> Tools:
    kinds = {kind for tool in sections(fields, "tools") for kind in camel_cased(tool)}
    calls = settings.uncapped_tool_uses
    return Tools(calls if kinds & SERVER_TOOLS else 0, searches=calls if kinds & SEARCH_TOOLS else 0)

"""OpenAI: its hosted tools, its audio routes, its regions and its errors."""

import re
from typing import Any, ClassVar
from urllib.parse import urlsplit

from msgspec import structs

from gateway.money import ONE, divide_up
from gateway.policy.costs import Cost
from gateway.pricing.json_scanner import LARGEST_VALUE
from gateway.pricing.output_limits import OutputLimit, whole
from gateway.pricing.quotes import Quote
from gateway.pricing.rates import Vendor
from gateway.pricing.tokens import Demand, demand_of
from gateway.providers.calls import Call, PriceOf
from gateway.providers.language_models.base import TOOL_PROMPT, UNCAPPED, UNMETERED, LanguageModels, texts
from gateway.refusal import Refusal

_CLIENT_TOOLS = re.compile(r"function|custom|namespace|computer.*|local_shell|apply_patch")
_CAPPED_TOOLS = re.compile(r"web_search.*|file_search|mcp|tool_search")  # `max_tool_calls` caps them together.
_REGIONAL_PERCENT = 110
_LEAST_BYTES_A_SECOND = 750  # This is Opus at its lowest bit rate.
_AUDIO_TOKENS_A_SECOND, _WORD_TOKENS_A_SECOND, _LEAST_TRANSCRIPT = 32, 10, 2000
_ERRORS = {
    401: ("invalid_request_error", "invalid_api_key"),
    402: ("insufficient_quota", "insufficient_quota"),
    429: ("requests", "rate_limit_exceeded"),
}


class OpenAI(LanguageModels):
    field_names = (
        "tools.*.type",
        "max_tool_calls",
        "web_search_options",
        "multi_agent",
        "reasoning.mode",
        "input.length",
    )
    catalogue_id = "openai"
    vendor = Vendor({"flex": 100, "priority": 250, "ultrafast": 600}, 125, 250, 10 * ONE, 5 * ONE // 2)
    # genai-prices has no maxima. These are from LiteLLM 1.114.2's table.
    max_output: ClassVar = {
        "gpt-5*-chat*": 16_384,
        "gpt-5-pro*": 272_000,
        "gpt-[56]*": 128_000,
        "gpt-4.1*": 32_768,
        "gpt-4o-2024-05-13": 4096,
        "gpt-4o*": 16_384,
        "gpt-audio*": 16_384,
        "o[134]*": 100_000,
    }

    def unbounded(self, call: Call) -> dict[str, str]:
        fields, found = call.fields, {}
        for tool in _hosted_tools(call):
            if not _CAPPED_TOOLS.fullmatch(tool):
                found[UNMETERED] = f"the hosted tool {tool[:40]}"
            elif not _cap(call):
                found[UNCAPPED] = f"the tool {tool[:40]} with no `max_tool_calls`"
        if fields.present("web_search_options") or any(
            "search" in model.replace("research", "") for model in texts(call, "model")
        ):
            found[UNMETERED] = "a model that searches by itself"
        if fields.present("multi_agent") or "pro" in texts(call, "reasoning.mode"):
            found[UNCAPPED] = "`multi_agent` or the pro reasoning mode"
        return found

    def listed_price(self, operation: str, model: str, at: float) -> Cost | None:
        price = self._catalogue.price(model, at)
        if operation == "audio.speech":  # A model that is priced by tokens tells none, and has no limit on them.
            return price if price and price.rate else None
        if operation != "audio.transcribe":
            return super().listed_price(operation, model, at)
        if price and price.per_million_tokens and "transcribe" in model:  # A long recording fills several windows.
            rates = price.per_million_tokens.model_copy(update={"context": None, "max_output": None})
            return Cost.model_construct(per_million_tokens=rates)
        return price if price and price.per_minute else None

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        return super().quote(
            call, cost, _most_seconds(call) if call.operation == "audio.transcribe" else seconds, price_of
        )

    def demand(self, call: Call) -> Demand:
        demand = demand_of(call.fields, call.size, call.path, self._settings.tokens, self.vendor, newer_chat=True)
        if (urlsplit(self._settings.base_url or "").hostname or "").endswith(".api.openai.com"):
            demand = structs.replace(demand, percent=_REGIONAL_PERCENT)
        if call.operation == "audio.transcribe":
            seconds = _most_seconds(call)
            output = OutputLimit(_LEAST_TRANSCRIPT + seconds * _WORD_TOKENS_A_SECOND)
            read = min(call.size, LARGEST_VALUE) + seconds * _AUDIO_TOKENS_A_SECOND  # The first part is for a prompt.
            return structs.replace(
                demand, input=read, has_unseen_input=False, output=output, input_kinds=("input", "audio_input")
            )
        if not call.fields.present("tools.*.type"):
            return demand
        demand = structs.replace(demand, input=demand.input + TOOL_PROMPT)
        if not (tools := _hosted_tools(call)):
            return demand
        uses = _cap(call)
        kind = "search" if any(tool.startswith("web_search") for tool in tools) else "file_search"
        return structs.replace(demand, has_unseen_input=True, turns=uses + 1, searches={kind: uses})

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        kind, code = _ERRORS.get(
            refusal.status, ("server_error" if refusal.status >= 500 else "invalid_request_error", refusal.reason)
        )
        error = {"message": refusal.message, "type": kind, "param": refusal.details.get("field"), "code": code}
        return refusal.status, {"error": error | {"details": refusal.details}}


PROVIDER = OpenAI


def _hosted_tools(call: Call) -> list[str]:
    return [tool for tool in texts(call, "tools.*.type") if not _CLIENT_TOOLS.fullmatch(tool)]


def _cap(call: Call) -> int:
    """0 if there is none."""
    caps = [whole("max_tool_calls", value) for value in call.fields.readings("max_tool_calls")]
    return max(caps) if all(caps) else 0


def _most_seconds(call: Call) -> int:
    return divide_up(call.size, _LEAST_BYTES_A_SECOND)

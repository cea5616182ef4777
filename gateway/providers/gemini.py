"""Gemini: its server tools, none of which has a cap, and its errors."""

from typing import Any, ClassVar

from msgspec import structs

from gateway.billing import Outcome
from gateway.money import ONE
from gateway.policy.costs import Cost
from gateway.pricing.fields import Fields
from gateway.pricing.json_scanner import Members
from gateway.pricing.quotes import Quote
from gateway.pricing.rates import Vendor
from gateway.pricing.tokens import Demand
from gateway.providers.calls import Call, PriceOf, Reply
from gateway.providers.language_models.base import TOOL_PROMPT, UNCAPPED, UNMETERED, LanguageModels
from gateway.refusal import Refusal

_CLIENT_TOOLS = ("functiondeclarations", "computeruse")
_METERED_TOOLS = ("googlesearch", "googlesearchretrieval", "urlcontext", "codeexecution", "mcpservers")
_STATUSES = {
    401: "UNAUTHENTICATED",
    402: "RESOURCE_EXHAUSTED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    429: "RESOURCE_EXHAUSTED",
    502: "UNAVAILABLE",
    503: "UNAVAILABLE",
    504: "DEADLINE_EXCEEDED",
}


class Gemini(LanguageModels):
    field_names = ("tools.*", "tools.*.*", "tools.*.*.length")
    catalogue_id = "google"
    vendor = Vendor({"flex": 50, "priority": 180}, per_thousand_searches=35 * ONE)
    # genai-prices has no maxima. These are from LiteLLM 1.114.2's table. Image and speech models differ among sources.
    max_output: ClassVar = {
        "*image*": None,
        "*banana*": None,
        "*tts*": None,
        "*live*": None,
        "gemini-4-*": 1_048_576,
        "gemini-2.5-*": 65_536,
        "gemini-3*": 65_536,
    }

    def unbounded(self, call: Call) -> dict[str, str]:
        return {
            UNCAPPED if _plain(tool) in _METERED_TOOLS else UNMETERED: f"the server tool {tool[:40]}"
            for tool in _tools(call)
            if _plain(tool) not in _CLIENT_TOOLS
        }

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        # Only the path names the model. An embedding's body repeats it in another spelling.
        in_path = [value for name, value in call.fields.parts if name == "model"]
        call = structs.replace(call, fields=call.fields.having("model", in_path)) if in_path else call
        return super().quote(call, cost, seconds, price_of)

    def demand(self, call: Call) -> Demand:
        demand, has_tools = super().demand(call), bool(_tools(call))
        has_unseen_input = demand.has_unseen_input or (has_tools and bool(self.unbounded(call)))
        kinds = (*demand.input_kinds, "audio_input") if has_unseen_input else demand.input_kinds
        return structs.replace(
            demand, input=demand.input + TOOL_PROMPT * has_tools, has_unseen_input=has_unseen_input, input_kinds=kinds
        )

    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        if reply.details.searches and quote.basis.startswith(
            ("gemini-1", "gemini-2")
        ):  # These bill a call's searches as one.
            reply = structs.replace(reply, details=structs.replace(reply.details, searches={"search": 1}))
        return super().outcome(call, quote, reply, unit)

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        status = _STATUSES.get(refusal.status, "INVALID_ARGUMENT")
        error = {"code": refusal.status, "message": refusal.message, "status": status, "details": [refusal.details]}
        return refusal.status, {"error": error}


PROVIDER = Gemini


def _tools(call: Call) -> list[str]:
    """A tool is named by its key. One tool may stand in place of the list."""
    alone = [
        Fields(value) for name, value in call.fields.pairs if name.lower() == "tools" and isinstance(value, Members)
    ]
    return [name for tool in call.fields.objects("tools") + alone for name, value in tool.pairs if value is not None]


def _plain(name: str) -> str:
    return name.replace("_", "").lower()

"""Anthropic: its server tools, the further model calls that one request can make, its regions and its errors."""

import re
from typing import Any, ClassVar

from msgspec import structs

from gateway.billing import Outcome
from gateway.documents import items
from gateway.money import LARGEST_COST, ONE
from gateway.policy.costs import Cost, row_for
from gateway.pricing.fields import as_text
from gateway.pricing.output_limits import whole
from gateway.pricing.quotes import Quote, amount_of
from gateway.pricing.rates import Counts, Vendor, cost_at, rate_card
from gateway.pricing.token_counts import counts_in, iteration_counts
from gateway.pricing.tokens import Demand
from gateway.pricing.usage import billed_tier
from gateway.providers.calls import Call, Reply
from gateway.providers.generic import posted
from gateway.providers.language_models.base import TOOL_PROMPT, UNCAPPED, UNMETERED, LanguageModels, texts
from gateway.refusal import Refusal

_CLIENT_TOOLS = re.compile(r"custom|(bash|text_editor|memory|computer|browser)_.*")
_CAPPED_TOOLS = re.compile(r"web_(search|fetch)_.*")  # Each takes `max_uses`.
_METERED_TOOLS = re.compile(r"(advisor|tool_search|mcp)_.*")
_TOOLSET_PROMPTS = {"computer": 4600, "browser": 7600}
_MOST_TURNS = 10  # The loop of server tools pauses after this many model calls.
_REGIONAL_PERCENT, _FIRST_REGIONAL = 110, (4, 6)
_VERSION = re.compile(r"claude\D*(\d)(?:[-.](\d)(?!\d))?")
_BILLED_REFUSALS = ("bio", "frontier_llm", "reasoning_extraction")
_OVERLOADED = 529
_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    504: "timeout_error",
}


class Anthropic(LanguageModels):
    field_names = (
        "tools.*.type",
        "tools.*.max_uses",
        "tools.length",
        "mcp_servers.length",
        "container",
        "fallbacks",
        "context_management.edits.*.type",
        "inference_geo",
    )
    catalogue_id = "anthropic"
    vendor = Vendor({"priority": 200}, 125, 200, 10 * ONE)
    max_output: ClassVar = {"claude-*-4-5*": 64_000}  # Every request has a limit of its own, so others can do without.

    def unbounded(self, call: Call) -> dict[str, str]:
        fields, found = call.fields, {}
        for tool in _server_tools(call):
            if not _CAPPED_TOOLS.fullmatch(tool):
                found[UNCAPPED if _METERED_TOOLS.fullmatch(tool) else UNMETERED] = f"the server tool {tool[:40]}"
        if _uses(call) is None:
            found[UNCAPPED] = "a search or fetch tool with no `max_uses`"
        if any(fields.present("mcp_servers.length")) or any(fields.present("fallbacks")):
            found[UNCAPPED] = "`mcp_servers` or `fallbacks`"
        if any(edit.startswith(("compact", "?")) for edit in texts(call, "context_management.edits.*.type")):
            found[UNCAPPED] = "compaction"
        if fields.present("container"):
            found[UNMETERED] = "a `container`"
        return found

    def demand(self, call: Call) -> Demand:
        demand, fields = super().demand(call), call.fields
        output = demand.output
        if output.asked is None and not call.is_quote:
            if any(type(value) is not int for value in fields.readings("max_tokens")):
                raise Refusal("bad_request", "`max_tokens` is required.", field="max_tokens")
            output = structs.replace(output, asked=max(fields.readings("max_tokens")))  # Zero only writes the cache.
        stays_global = fields.readings("inference_geo") == ["global"]  # Without it, the workspace's setting decides.
        percent = 100 if stays_global else max(map(_regional_percent, texts(call, "model")), default=100)
        tools, uses = texts(call, "tools.*.type"), _uses(call) or 0
        prompt = sum(_TOOLSET_PROMPTS.get(tool.partition("_")[0], TOOL_PROMPT) for tool in {*tools} - {"custom"})
        return structs.replace(
            demand,
            input=demand.input + prompt + (TOOL_PROMPT if any(fields.present("tools.length")) else 0),
            has_unseen_input=demand.has_unseen_input or bool(_server_tools(call)),
            output=output,
            turns=min(uses + 1, _MOST_TURNS),
            searches={"search": uses} if any(tool.startswith("web_search") for tool in tools) else {},
            percent=percent,
        )

    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        usage, details, demand = reply.usage, reply.details, quote.demand
        if (
            demand is None
            or len(quote.choices) > 1
            or (main := counts_in(usage, long_cache="cache_write_long" in demand.input_kinds)) is None
        ):
            return super().outcome(call, quote, reply, unit)
        steps = items(usage, "iterations")
        if details.refusal not in (None, *_BILLED_REFUSALS) and not (usage.get("output_tokens") or len(steps) > 1):
            return posted(0)
        # The main counts leave out compaction, advisors and every attempt before a fallback.
        fell_back = any(step.get("type") == "fallback_message" for step in steps)
        try:
            calls = [("", details.searches if fell_back else main | details.searches)] + [
                (as_text(step.get("model")), iteration_counts(step, "cache_write_long" in demand.input_kinds))
                for step in steps
                if fell_back or step.get("type") != "message"
            ]
        except ValueError:
            return posted(None)
        costs = [self._cost(call, quote, demand, reply, model, counts) for model, counts in calls]
        known = sum(cost for cost in costs if cost is not None) + amount_of(quote.price) + quote.charged_on_top
        if None in costs or known > LARGEST_COST:
            return Outcome("post", cost=min(max(known, quote.amount), LARGEST_COST), estimated=True)
        return posted(known)

    def _cost(self, call: Call, quote: Quote, demand: Demand, reply: Reply, model: str, counts: Counts) -> int | None:
        """One model call, at its own model's rates. None if that model has no price."""
        price: Cost | None = quote.price
        if model and quote.table.by == "model":
            table = self.with_listed(quote.table, call, [model])
            price = table.prices.get(row_for(table, model) or "")
        if price is None or price.per_million_tokens is None:
            return None
        region = reply.usage.get("inference_geo")
        percent = _regional_percent(model or quote.basis) if region == "us" else 100
        return cost_at(
            rate_card(price.per_million_tokens, self.vendor), billed_tier(demand, reply.details), counts, percent
        )

    def failure(self, reply: Reply, unit: str) -> Outcome:
        return Outcome("void") if reply.status == _OVERLOADED else super().failure(reply, unit)

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        kind = _ERROR_TYPES.get(refusal.status, "api_error" if refusal.status >= 500 else "invalid_request_error")
        error = {"type": kind, "message": refusal.message, "details": refusal.details}
        return refusal.status, {"type": "error", "error": error, "request_id": None}


PROVIDER = Anthropic


def _server_tools(call: Call) -> list[str]:
    return [tool for tool in texts(call, "tools.*.type") if not _CLIENT_TOOLS.fullmatch(tool)]


def _uses(call: Call) -> int | None:
    """How often searches and fetches may be used in all. None if one of those tools has no cap."""
    total = 0
    for tool in call.fields.objects("tools"):
        if any(_CAPPED_TOOLS.fullmatch(as_text(kind)) for kind in tool.readings("type")):
            caps = [whole("max_uses", value) for value in tool.readings("max_uses")]
            if not all(caps):
                return None
            total += max(caps)
    return total


def _regional_percent(model: str) -> int:
    found = _VERSION.search(model)
    return 100 if found and (int(found[1]), int(found[2] or 0)) < _FIRST_REGIONAL else _REGIONAL_PERCENT

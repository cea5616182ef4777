"""What a language model's reply says about its bill besides token counts, in any format."""

from typing import Any

from msgspec import Struct

from gateway.documents import dig, items, members
from gateway.pricing.fields import as_text
from gateway.pricing.rates import Counts

_MOST_SEARCHES = 10_000
_NAMES = ("id", "status", "usage", "usagemetadata", "service_tier", "tool_usage", "output.*.type", "stop_details")
# What to keep of a reply, or of an event, that is too large to keep whole.
DETAIL_FIELDS = (
    *_NAMES,
    *(f"response.{name}" for name in _NAMES),
    *(f"candidates.*.{name}" for name in ("finishreason", "groundingmetadata.websearchqueries")),
)


class Details(Struct, frozen=True):
    id: str = ""
    status: str = ""
    tier: str = ""
    searches: Counts = {}
    refusal: str | None = None  # The category, if the model refused to answer.

    def then(self, later: "Details") -> "Details":
        """Counts in a stream are running totals, and an event may leave out what an earlier one said."""
        searches = self.searches | {
            kind: max(count, self.searches.get(kind, 0)) for kind, count in later.searches.items()
        }
        refusal = self.refusal if later.refusal is None else later.refusal
        return Details(later.id or self.id, later.status or self.status, later.tier or self.tier, searches, refusal)


NO_DETAILS = Details()


def usage_in(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict) or document.keys().isdisjoint(("usage", "usageMetadata", "response", "message")):
        return {}
    return members(_unwrapped(document), "usage") or members(document, "usageMetadata")


def details_in(document: Any) -> Details:
    if not (reply := _unwrapped(document)):
        return NO_DETAILS
    usage, made = usage_in(document), [item.get("type") for item in items(reply, "output")]
    queries = [dig(answer, "groundingMetadata", "webSearchQueries") for answer in items(reply, "candidates")]
    told = dig(usage, "server_tool_use", "web_search_requests") or dig(
        reply, "tool_usage", "web_search", "num_requests"
    )
    if type(told) is not int or not 0 <= told <= _MOST_SEARCHES:
        told = made.count("web_search_call") + sum(len(own) for own in queries if isinstance(own, list))
    searches = {"search": told, "file_search": made.count("file_search_call")}
    ending = members(reply, "delta") or reply
    return Details(
        as_text(reply.get("id")),
        as_text(reply.get("status")),
        as_text(usage.get("speed") or usage.get("serviceTier") or reply.get("service_tier")),
        {kind: count for kind, count in searches.items() if count},
        as_text(dig(ending, "stop_details", "category")) if ending.get("stop_reason") == "refusal" else None,
    )


def _unwrapped(document: Any) -> dict[str, Any]:
    """Some events carry the whole reply inside them."""
    if members(document, "usage"):
        return members(document)
    return members(document, "response") or members(document, "message") or members(document)

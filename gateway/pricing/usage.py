"""From the token counts in a reply to what the call cost."""

from typing import Any

from gateway.documents import items
from gateway.money import LARGEST_COST
from gateway.pricing.quotes import Quote, amount_of

_MOST_TOKENS = 10**9
_CACHE_COUNTS = ("cache_creation_input_tokens", "cache_read_input_tokens")


def cost_of_usage(quote: Quote, usage: dict[str, Any], model: str = "") -> int | None:
    """At the model that answered; if that is not clear, at the dearest that could have. None if it cannot be read."""
    answered = quote.choices.get(model)
    prices = [answered] if answered else list(quote.choices.values())
    rates = [price.per_million_tokens for price in prices if price.per_million_tokens]
    used = tokens_used(usage, writes=any(rate.output for rate in rates)) if rates else (0, 0)
    if used is None or any(price.per_minute for price in prices):
        return None
    costs = {amount_of(price, 0, lambda _: used) for price in prices}
    return max(costs) if max(costs) <= LARGEST_COST and (rates or len(costs) == 1) else None


def tokens_used(usage: dict[str, Any], *, writes: bool) -> tuple[int, int] | None:
    """Input and output tokens, or None unless they are told in full and make sense."""
    usage = {name: count for name, count in usage.items() if count is not None}
    total = usage.get("total_tokens", 0)
    read = usage.get("prompt_tokens", usage.get("input_tokens", None if writes else total))
    written = usage.get("completion_tokens", usage.get("output_tokens", None if writes else 0))
    counts: list[Any] = [total, written, read]
    # `prompt_tokens` is the whole prompt. In the Messages format, cached input and some iterations come on top.
    extra = [step for step in items(usage, "iterations") if step.get("type") in ("compaction", "advisor_message")]
    cached = [usage.get(name, 0) for name in _CACHE_COUNTS]
    counts += [] if "prompt_tokens" in usage else cached
    counts += [step.get(name) or 0 for step in extra for name in ("input_tokens", *_CACHE_COUNTS)]
    more_written = [step.get("output_tokens") or 0 for step in extra]
    if not all(type(n) is int and 0 <= n <= _MOST_TOKENS for n in counts + cached + more_written):
        return None
    read = sum(counts[2:])
    # Every call reads something, so zeros mean "not counted". Some models count reasoning in the total alone.
    return (read, max(counts[1] + sum(more_written), total - read)) if read else None

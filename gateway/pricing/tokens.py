"""The most that a call to a language model can use, and what that can cost at one model's prices."""

from msgspec import Struct

from gateway.billing import RateCard
from gateway.money import divide_up
from gateway.policy.costs import TokenPrices
from gateway.policy.schema import Tokens
from gateway.pricing.fields import Fields, as_text
from gateway.pricing.formats import CHAT, MESSAGES, NEWER_CHAT, format_of, refuses_max_tokens
from gateway.pricing.output_limits import OutputLimit, OutputRange, read_limit
from gateway.pricing.rates import OUTPUT_KINDS, STANDARD, Counts, Vendor, rate_card, tier_name
from gateway.refusal import Refusal

_UNSEEN_INPUT = 128_000  # It stands in for a context window that is not known.
_MOST_OUTPUT = 1_000_000  # It stands in for a maximum that is not known.
_MOST_TOKENS = 10**12  # This keeps every sum of them within 64 bits.


class Demand(Struct, frozen=True):
    """All that a request allows, whichever model answers it."""

    settings: Tokens
    vendor: Vendor
    input: int  # The tokens that it carries.
    has_unseen_input: bool
    output: OutputLimit
    input_kinds: tuple[str, ...]
    output_kinds: tuple[str, ...]
    tiers: tuple[str, ...]  # "" leaves the tier to the account's own setting.
    asks_for_usage: bool = False  # It is a streamed chat whose usage comes only if the gateway asks.
    turns: int = 1  # The model calls that it can make, each with its own input and output.
    searches: Counts = {}
    percent: int = 100  # What a region makes of the rates.


class TokenBound(Struct, frozen=True):
    input_tokens: int
    fixed: int  # The most that the input and any searches can cost.
    rate: int  # For a million tokens of the output limit.
    most_output: int

    @property
    def amount(self) -> int:
        return self.fixed + divide_up(self.most_output * self.rate, 1_000_000)


def demand_of(
    fields: Fields, size: int, path: str, settings: Tokens, vendor: Vendor, *, newer_chat: bool = False
) -> Demand:
    """No tokenizer makes more tokens than there are bytes, so the body's size bounds the text that it carries."""
    if not fields.readable:
        raise Refusal("bad_request", "The body is not plain, well-formed JSON, so its tokens cannot be bounded.")
    format = format_of(path)
    if format is CHAT and (newer_chat or any(refuses_max_tokens(as_text(model)) for model in fields.readings("model"))):
        format = NEWER_CHAT
    contents = fields.contents
    text = size if contents.has_references else max(0, size - contents.image_bytes)
    kinds = {
        "input": True,
        "cache_write": contents.count("cache") or format is not MESSAGES,  # Elsewhere a cache is written unasked.
        "cache_write_long": contents.count("long_cache"),
        "image_input": contents.images or contents.has_references,
        "audio_input": contents.count("audio"),
        "video_input": contents.has_references,
    }
    modalities = [value for name in format.modalities for value in fields.present(name)]
    is_text_only = modalities and all(value in (["text"], ["TEXT"]) for value in modalities)
    tiers = {tier_name(as_text(value)) for name in format.tier for value in fields.present(name)} or {""}
    default_tier = tier_name(settings.default_tier or "")
    wants_usage = settings.ask_for_usage and format in (CHAT, NEWER_CHAT) and fields.in_body("stream") == [True]
    return Demand(
        settings,
        vendor,
        text + contents.images * settings.image_input + settings.added_input,
        contents.has_references,
        read_limit(fields, format, size),
        tuple(kind for kind, is_possible in kinds.items() if is_possible),
        ("output",) if is_text_only else OUTPUT_KINDS,
        tuple(default_tier if tier in ("", "auto") else tier for tier in sorted(tiers)),
        wants_usage and fields.is_json and fields.in_body("stream_options.include_usage") != [True],
    )


def bound(demand: Demand, prices: TokenPrices) -> TokenBound:
    card, read = rate_card(prices, demand.vendor), _most_input(demand, prices)
    reachable = [
        rates for tier in _possible_tiers(demand, prices, card) for above, rates in card[tier] if read >= above
    ]
    input_rate, output_rate = (
        max(rates[kind] for rates in reachable for kind in kinds) for kinds in (demand.input_kinds, demand.output_kinds)
    )
    searches = sum(count * reachable[0][kind] for kind, count in demand.searches.items())
    fixed = divide_up(read * input_rate * demand.percent + searches * 100, 10**8)
    rate = divide_up(output_rate * demand.output.answers * demand.turns * demand.percent, 100)
    asked = demand.output.asked
    most = (
        prices.max_output or prices.context or _MOST_OUTPUT if asked is None else min(asked, prices.max_output or asked)
    )
    return TokenBound(read, fixed, rate, most)


def most_tokens(demand: Demand, prices: TokenPrices, own: TokenBound) -> int:
    """All that it can read and write. Output may be free, but an embedding has none."""
    writes = bool(prices.output or prices.max_output or demand.output.asked)
    return min(own.input_tokens + own.most_output * demand.output.answers * demand.turns * writes, _MOST_TOKENS)


def _most_input(demand: Demand, prices: TokenPrices) -> int:
    read, unseen = demand.input, demand.settings.unseen_input
    if demand.has_unseen_input:
        read += (prices.context or _UNSEEN_INPUT) if unseen is None else unseen
    if prices.context and prices.output:  # A batch of embeddings may exceed one context.
        read = min(read, prices.context)
    return read * demand.turns


def _possible_tiers(demand: Demand, prices: TokenPrices, card: RateCard) -> set[str]:
    """Any call may end up in the standard tier."""
    if len(card) == 1:
        return {STANDARD}
    if unknown := [tier for tier in demand.tiers if tier and tier not in card]:
        raise Refusal(
            "denied",
            "No price is known for the tier that this request names, so it is refused. Give it one under the model's "
            "`per_million_tokens.tiers` in the gateway's policy.",
            field="service_tier",
            value=unknown[0][:100],
        )
    return {STANDARD, *filter(None, demand.tiers), *(map(tier_name, prices.tiers) if "" in demand.tiers else ())}


def output_range(demand: Demand, bounds: list[tuple[TokenPrices, TokenBound]], fixed: int) -> OutputRange | None:
    """`bounds` are those of every model that could answer, and `fixed` is the most that any costs with no output."""
    limit, settings, rate = demand.output, demand.settings, max(own.rate for _, own in bounds)
    if not rate:
        return None
    if (
        not limit.paths
        or settings.limit_output == "never"
        or (limit.asked is not None and settings.limit_output == "add")
    ):
        return OutputRange(limit, fixed, rate)
    if limit.asked is not None:
        return OutputRange(limit, fixed, rate, limit.least, limit.asked)
    most = min(prices.max_output or settings.default_output for prices, _ in bounds)
    least = max(min(settings.default_output, most), limit.least, limit.thinking_budget + 1)
    return OutputRange(limit, fixed, rate, least, max(least, most))

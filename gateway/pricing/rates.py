"""A model's rates for every kind of token, in every tier and at every length of input."""

from functools import lru_cache

from msgspec import Struct

from gateway.billing import RateCard, RateSteps
from gateway.money import divide_up
from gateway.policy.costs import LongContext, TokenPrices, TokenRates

STANDARD = "standard"
INPUT_KINDS = (
    "input",
    "cache_read",
    "cache_write",
    "cache_write_long",
    "audio_input",
    "audio_cache_read",
    "image_input",
    "video_input",
)
OUTPUT_KINDS = ("output", "audio_output", "image_output", "video_output")

Counts = dict[str, int]  # By kind of token, or of search. No count includes another.

# A kind without a rate of its own costs what this other kind costs.
_LIKE = dict.fromkeys(INPUT_KINDS[1:], "input") | dict.fromkeys(OUTPUT_KINDS[1:], "output")
_LIKE |= {"cache_write_long": "cache_write", "audio_cache_read": "cache_read"}
_TIER_NAMES = dict.fromkeys(("default", "unspecified"), STANDARD) | {"fast": "priority"}


class Vendor(Struct, frozen=True, eq=False):
    """What a provider is known to bill where a model's price does not say. Factors are in percent."""

    tiers: dict[str, int] = {}
    cache_write: int = 100  # Of the input rate.
    cache_write_long: int = 100
    per_thousand_searches: int = 0
    per_thousand_file_searches: int = 0


def tier_name(spelling: str) -> str:
    name = spelling.lower().removeprefix("service_tier_")
    return _TIER_NAMES.get(name, name)


@lru_cache(maxsize=2048)
def rate_card(prices: TokenPrices, vendor: Vendor) -> RateCard:
    base = {"input": prices.input, "output": prices.output}
    for kind, like in _LIKE.items():
        percent = {"cache_write": vendor.cache_write, "cache_write_long": vendor.cache_write_long}.get(kind, 100)
        own: int | None = getattr(prices, kind)
        base[kind] = (
            own if own is not None else max(base[like], divide_up(prices.input * percent, 100) if percent > 100 else 0)
        )
    standard = _steps(prices, [(0, base)], prices.long_context)
    card = {name: scaled(standard, percent) for name, percent in vendor.tiers.items()} | {STANDARD: standard}
    card |= {tier_name(name): _steps(tier, standard, tier.long_context) for name, tier in prices.tiers.items()}
    searches = {
        kind: 1000 * (default if own is None else own)
        for kind, own, default in (
            ("search", prices.per_thousand_searches, vendor.per_thousand_searches),
            ("file_search", prices.per_thousand_file_searches, vendor.per_thousand_file_searches),
        )
    }
    return {name: [(above, rates | searches) for above, rates in steps] for name, steps in card.items()}


def _steps(tier: TokenRates, standard: RateSteps, long: LongContext | None) -> RateSteps:
    short = _like(tier, standard[0][1])
    if long:
        return [(0, short), (long.above, _like(long, short))]
    # A tier that says nothing of long input is as much dearer there as it is for short input.
    return [(0, short), *((above, _in_proportion(rates, short, standard[0][1])) for above, rates in standard[1:])]


def _like(own: TokenRates, base: dict[str, int]) -> dict[str, int]:
    """The rates that `own` leaves out keep their proportion to its input or output rate."""
    rates = _in_proportion(base, {"input": own.input, "output": own.output}, base)
    return rates | {kind: rate for kind in rates if (rate := getattr(own, kind)) is not None}


def _in_proportion(rates: dict[str, int], new: dict[str, int], old: dict[str, int]) -> dict[str, int]:
    sides = {kind: "output" if kind in OUTPUT_KINDS else "input" for kind in rates}
    return {
        kind: divide_up(rates[kind] * new[side], old[side]) if old[side] else max(rates[kind], new[side])
        for kind, side in sides.items()
    }


def scaled(steps: RateSteps, percent: int) -> RateSteps:
    """Searches cost the same in every tier and region."""
    return [
        (above, {kind: rate if "search" in kind else divide_up(rate * percent, 100) for kind, rate in rates.items()})
        for above, rates in steps
    ]


def cost_at(card: RateCard, tier: str, counts: Counts, percent: int = 100) -> int:
    """A tier that the card lacks costs as much as its dearest."""
    if tier not in card:
        return max(cost_at(card, known, counts, percent) for known in card)
    read = sum(count for kind, count in counts.items() if kind in INPUT_KINDS)
    rates = next(rates for above, rates in reversed(card[tier]) if read > above or not above)
    return divide_up(
        sum(count * rates[kind] * (100 if "search" in kind else percent) for kind, count in counts.items()), 10**8
    )

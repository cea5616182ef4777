"""The prices that genai-prices ships with, in the shape of a policy's. It opens no connection."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

from genai_prices.data_snapshot import get_snapshot
from genai_prices.types import ModelInfo, ModelPrice, TieredPrices

from gateway.money import divide_up, read_cost
from gateway.policy.costs import Cost, LongContext, Tier, TokenPrices

_KINDS = {kind: f"{kind}_mtok" for kind in ("input", "output", "cache_read", "cache_write")}
_KINDS |= {"cache_write_long": "cache_write_1h_mtok", "audio_cache_read": "cache_audio_read_mtok"}
_KINDS |= {
    f"{medium}_{side}": f"{side}_{medium}_mtok"
    for medium in ("audio", "image", "video")
    for side in ("input", "output")
}
_VERSION_WORD = re.compile(r"\d{2,}|latest|preview|exp|customtools")
_DAY = 86400
_LARGEST_CONTEXT = 1_050_000  # The package rounds this down to a million for some models, and omits it for others.


class Catalogue:
    def __init__(self, provider_id: str, max_output: dict[str, int | None]) -> None:
        """`max_output` is by pattern of a model's name, and the first that matches counts."""
        self._provider = next(provider for provider in get_snapshot().providers if provider.id == provider_id)
        self._max_output = max_output
        self._on_day = lru_cache(maxsize=1024)(self._look_up)

    def names(self) -> list[str]:
        return [model.id for model in self._provider.models]

    def price(self, name: str, at: float) -> Cost | None:
        """Prices change by the day, and a look-up is slow, so each is kept for its day."""
        return self._on_day(name, int(at // _DAY))

    def _look_up(self, name: str, day: int) -> Cost | None:
        model = self._provider.find_model(name)
        if model is None or not _is_known_as(model, name):
            return None
        when = datetime.fromtimestamp(day * _DAY, UTC)
        prices = model.get_prices(when)
        if hourly := _amount(prices.audio_hours):
            return Cost.model_construct(per_minute=divide_up(hourly, 60))
        if by_characters := _amount(prices.input_mchars):
            return Cost.model_construct(rate=divide_up(by_characters, 1_000_000), times=["input.length"])
        if not prices.input_mtok or ("audio" in name and not prices.input_audio_mtok):
            return None
        return Cost.model_construct(per_million_tokens=self._token_prices(model, name, prices, when))

    def _token_prices(self, model: ModelInfo, name: str, prices: ModelPrice, when: datetime) -> TokenPrices:
        above = min(
            (rate.tiers[0].start for key in _KINDS.values() if isinstance(rate := getattr(prices, key), TieredPrices)),
            default=0,
        )
        variants = {
            tier: variant.when
            for variant in model.price_variants or ()
            for key, tier in variant.when.items()
            if key != "processing"
        }
        tiers = {
            tier: Tier.model_construct(**_rates(model.get_prices(when, context), above))
            for tier, context in variants.items()
            if tier not in ("default", "batch")
        }
        context = model.context_window or _LARGEST_CONTEXT
        return TokenPrices.model_construct(
            **_rates(prices, above),
            tiers=tiers,
            context=max(context, _LARGEST_CONTEXT) if context >= 1_000_000 or context <= above else context,
            max_output=next(
                (most for pattern, most in self._max_output.items() if fnmatchcase(name.lower(), pattern)), None
            ),
            per_thousand_searches=_amount(prices.web_searches_kcount),
            per_thousand_file_searches=_amount(prices.storage_searches_kcount),
        )


def _rates(prices: ModelPrice, above: int) -> dict[str, Any]:
    def at_length(is_long: bool) -> dict[str, Any]:
        # A model that lists no rate for cache writes has no fee for them.
        return {"cache_write": _amount(prices.input_mtok, is_long)} | {
            kind: rate for kind, key in _KINDS.items() if (rate := _amount(getattr(prices, key), is_long)) is not None
        }

    return at_length(False) | (
        {"long_context": LongContext.model_construct(above=above, **at_length(True))} if above else {}
    )


def _amount(price: Decimal | TieredPrices | None, is_long: bool = False) -> int | None:
    if isinstance(price, TieredPrices):
        price = price.tiers[-1].price if is_long else price.base
    return read_cost(price)


def _is_known_as(model: ModelInfo, name: str) -> bool:
    """The package matches by prefix, so it would take a dearer `NAME-image` for NAME. Only a version may follow."""
    words = _words(name)
    for known in map(_words, [model.id, *_spellings(model.match)]):
        if known and words[: len(known)] == known and all(map(_VERSION_WORD.fullmatch, words[len(known) :])):
            return True
    return False


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.lower())


def _spellings(clause: object) -> Iterator[str]:
    for value in vars(clause).values():
        for part in value if isinstance(value, list) else [value]:
            yield from [part] if isinstance(part, str) else _spellings(part)

"""A model's rates and limits, and the price of what it did."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Literal

from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.settings import Amount
from gateway.sandbox.metered.usage import Count, Usage

MILLION = 1_000_000
ONE = Decimal(1)
NEW_YEAR = datetime(2027, 1, 1, tzinfo=UTC).timestamp()
Kind = Literal["chat", "embedding", "speech", "transcription", "image"]


@dataclass(frozen=True, slots=True)
class LongContext:
    """The multipliers that reprice a whole call whose input is `over` so many tokens."""

    over: Count
    input: Amount = Decimal(2)
    output: Amount = Decimal("1.5")


@dataclass(frozen=True, slots=True)
class Model:
    """Rates are in USD for a million tokens or characters, one search or one second. None is the plain rate."""

    input: Amount = ZERO
    output: Amount = ZERO
    cache_read: Amount | None = None
    cache_write: Amount | None = None
    cache_write_long: Amount | None = None
    audio_input: Amount | None = None
    audio_output: Amount | None = None
    image_output: Amount | None = None
    characters: Amount = ZERO
    second: Amount = ZERO
    search: Amount = Decimal("0.01")
    file_search: Amount = Decimal("0.0025")
    bills_each_search: bool = True

    long: LongContext | None = None
    tiers: dict[str, Amount] = field(default_factory=dict)
    regional: Amount = ONE
    doubles_at: float | None = None

    kind: Kind = "chat"
    context: Count = MILLION
    max_output: Count = 128_000
    image_tokens: Count = 1568
    audio_tokens_a_second: Count = 25
    thinks: bool = True
    thinking_budgets: tuple[int, int] | None = None
    refuses: tuple[str, ...] = ()
    closes_at: float | None = None

    def price(self, usage: Usage, tier: str, regional: bool, at: float) -> Decimal:
        read = _total(
            self.input,
            (usage.input + usage.tool_input, None),
            (usage.cache_read, self.cache_read),
            (usage.cache_write, self.cache_write),
            (usage.cache_write_long, self.cache_write_long),
            (usage.audio_input, self.audio_input),
            (usage.characters, self.characters),
        )
        written = _total(
            self.output,
            (usage.output + usage.reasoning + usage.rejected_prediction, None),
            (usage.audio_output, self.audio_output),
            (usage.image_output, self.image_output),
        )
        if self.long and usage.all_input > self.long.over:
            read, written = read * self.long.input, written * self.long.output
        tokens = (read + written) * self.tiers.get(tier, ONE) * (self.regional if regional else ONE)
        if self.doubles_at is not None and at >= self.doubles_at:
            tokens *= 2
        searches = usage.searches if self.bills_each_search else min(usage.searches, 1)
        return tokens + searches * self.search + usage.file_searches * self.file_search + usage.seconds * self.second


def _total(plain: Decimal, *parts: tuple[int, Decimal | None]) -> Decimal:
    return sum((count * (plain if rate is None else rate) for count, rate in parts), ZERO) / MILLION

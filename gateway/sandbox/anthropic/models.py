"""A few of Anthropic's models, at the rates that genai-prices 0.4.0 lists for December 2026."""

from decimal import Decimal as D

from gateway.sandbox.metered.models import LongContext, Model

# What `fallbacks: "default"` falls back to. It is the dearest here, since the request does not say.
DEFAULT_FALLBACK = "claude-opus-4-8"

MODELS = {
    "claude-haiku-4-5": Model(
        input=D(1),
        output=D(5),
        cache_read=D("0.1"),
        cache_write=D("1.25"),
        cache_write_long=D(2),
        context=200_000,
        max_output=64_000,
    ),
    "claude-haiku-5-5": Model(
        input=D("0.1"),
        output=D("0.5"),
        cache_read=D("0.01"),
        cache_write=D("0.125"),
        cache_write_long=D("0.2"),
        long=LongContext(100_000, D(5), D(5)),
        regional=D("1.1"),
        image_tokens=4784,
    ),
    "claude-sonnet-4-6": Model(
        input=D(3),
        output=D(15),
        cache_read=D("0.3"),
        cache_write=D("3.75"),
        cache_write_long=D(6),
        regional=D("1.1"),
    ),
    "claude-opus-4-8": Model(
        input=D(5),
        output=D(25),
        cache_read=D("0.5"),
        cache_write=D("6.25"),
        cache_write_long=D(10),
        tiers={"fast": D(2)},
        regional=D("1.1"),
        image_tokens=4784,
        refuses=("budget_tokens",),
    ),
}

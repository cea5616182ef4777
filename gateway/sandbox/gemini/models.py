"""A few of Google's models, at the rates that genai-prices 0.4.0 lists for December 2026."""

from decimal import Decimal as D
from functools import partial

from gateway.sandbox.metered.models import NEW_YEAR, LongContext, Model

_model = partial(
    Model,
    search=D("0.014"),
    tiers={"flex": D("0.5"), "priority": D("1.8")},
    context=1_048_576,
    max_output=65_536,
    image_tokens=2240,
)
_older_model = partial(
    _model, search=D("0.035"), bills_each_search=False, audio_tokens_a_second=32, refuses=("thinkingLevel",)
)

MODELS = {
    "gemini-2.5-flash": _older_model(
        input=D("0.3"), output=D("2.5"), cache_read=D("0.03"), thinking_budgets=(0, 24_576)
    ),
    "gemini-2.5-pro": _older_model(
        input=D("0.75"), output=D("3.75"), cache_read=D("0.075"), doubles_at=NEW_YEAR, thinking_budgets=(128, 32_768)
    ),
    "gemini-3.1-pro-preview": _model(input=D(2), output=D(12), cache_read=D("0.2"), long=LongContext(200_000)),
    "gemini-3.8-flash": _model(
        input=D("0.75"), output=D("3.75"), cache_read=D("0.075"), doubles_at=NEW_YEAR, refuses=("candidateCount",)
    ),
    "gemini-4-argon": _model(input=D(4), output=D(20), cache_read=D("0.2"), max_output=1_048_576),
    "gemini-3.1-flash-image-preview": _model(
        input=D("0.5"), output=D(3), image_output=D(60), context=1_000_000, max_output=32_768
    ),
    "gemini-embedding-001": _model(kind="embedding", input=D("0.15")),
}

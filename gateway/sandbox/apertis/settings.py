"""What a test can change about the Apertis stand-in."""

from decimal import Decimal
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveInt

from gateway.sandbox.apertis.models import MODELS
from gateway.sandbox.core.settings import Amount, Seconds
from gateway.sandbox.llm.settings import LlmSettings, Tokens

MOST_FALLBACKS = 5


def _in_catalogue(name: str) -> str:
    if name not in MODELS:
        raise ValueError(f"must be one of {', '.join(MODELS)}")
    return name


ModelName = Annotated[str, AfterValidator(_in_catalogue)]
Factor = Annotated[Decimal, Field(ge=0, le=1000)]


class ApertisSettings(LlmSettings):
    # Limits in dollars
    key_limit: Amount | None = None
    monthly_limit: Amount | None = None
    hourly_limit: Amount | None = None
    account_monthly_limit: Amount | None = None
    workspace_limit: Amount | None = None
    organization_limit: Amount | None = None
    legacy_shape: bool = False
    out_of_money_status: Literal[401, 402, 403] = 402
    empty_balance_code: Literal["insufficient_balance", "quota_exceeded"] = "insufficient_balance"

    # The subscription
    quota: Amount | None = None
    plan_type: Literal["lite", "pro", "plus", "max"] = "pro"
    subscription_status: Literal["active", "cancelled", "suspended"] = "active"
    lapsed_code: Literal["subscription_expired", "payment_failed"] = "subscription_expired"
    multipliers: dict[ModelName, Factor] = Field(default_factory=dict)
    code_factor: Factor = Decimal(2)
    quota_rounding: Literal["down", "up", "none"] = "down"
    fallback: bool = False
    fallback_limit: Amount | None = None
    split_payment: bool = True
    key_limits_cap_fallback: bool = False

    # Keys
    expired_keys: tuple[str, ...] = ()
    key_error_codes: bool = True
    key_info: bool = True
    allowed_models: tuple[ModelName, ...] | None = None
    fallback_models: Annotated[tuple[ModelName, ...], Field(max_length=MOST_FALLBACKS)] = ()
    compression: bool = False
    browser_only: bool = False
    published_rate_limits: bool = False
    lookup_rate_limit: PositiveInt | None = None

    # Price tables
    prices_per: Literal[1000, 1_000_000] = 1000
    page_limit: PositiveInt = 100

    # Answers
    web_tokens: Tokens = 2000
    compression_checks_savings: bool = False
    response_cache_seconds: Seconds = 0
    cache_read_tokens: Tokens = 0
    cache_write_tokens: Tokens = 0
    cache_write_ttl: Literal["5m", "1h"] = "5m"
    audio_tokens: Tokens = 0
    compaction_tokens: Tokens = 0
    advisor_model: ModelName | None = None
    usage_details: bool = True
    responses_stream_usage: bool = False
    empty_error: bool = True

    # Failures
    failing_models: tuple[str, ...] = ()
    failure_status: Literal[408, 502, 503] = 503
    answer_seconds: Seconds = 0
    cut_stream_after: Tokens | None = None
    hang_up_billing: Literal["full", "delivered"] = "full"

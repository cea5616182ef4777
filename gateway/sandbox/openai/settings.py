"""What a test can change about the OpenAI stand-in."""

from typing import Literal

from gateway.sandbox.core.settings import Seconds
from gateway.sandbox.metered.settings import MeteredSettings


class OpenAiSettings(MeteredSettings):
    default_tier: Literal["default", "flex", "priority"] = "default"
    regional: bool = False
    shows_tool_usage: bool = True
    background_seconds: Seconds = 5
    bills_cancelled: bool = True
    out_of_money: Literal[
        "credit_balance_exhausted",
        "organization_spend_limit_exceeded",
        "project_spend_limit_exceeded",
        "api_key_spend_limit_exceeded",
        "organization_usage_limit_exceeded",
    ] = "credit_balance_exhausted"
    says_insufficient_quota: bool = True

"""What a test can change about the Anthropic stand-in."""

from typing import Literal

from gateway.sandbox.metered.settings import MeteredSettings


class AnthropicSettings(MeteredSettings):
    regional: bool = False
    billed_refusals: tuple[str, ...] = ("bio", "frontier_llm", "reasoning_extraction")
    out_of_money: Literal[
        "credit", "own_limit", "enforced_spend_limit_reached", "contract_spend_limit_reached", "billing_error"
    ] = "credit"

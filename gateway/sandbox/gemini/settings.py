"""What a test can change about the Gemini stand-in."""

from typing import Literal

from gateway.sandbox.metered.settings import MeteredSettings


class GeminiSettings(MeteredSettings):
    thoughts_inside: bool = False
    last_chunk_has_usage: bool = True
    out_of_money: Literal["prepaid", "prepaid_429", "spending_cap"] = "prepaid"

"""The settings of every stand-in that bills by the token."""

from typing import Annotated, Literal

from pydantic import Field

from gateway.sandbox.core.settings import Amount, Seconds, Settings

Tokens = Annotated[int, Field(ge=0, le=1_000_000)]
# With "standard", chat completions need `include_usage` and the other formats always report.
StreamUsage = Literal["standard", "always", "never"]


class LlmSettings(Settings):
    output_tokens: Tokens = 20
    image_tokens: Tokens = 15_000
    stream_delay: Seconds = 0
    stream_usage: StreamUsage = "standard"
    overdraft: bool = True
    auto_top_up: Amount | None = None

"""What a test can change about the OpenAI, Anthropic and Gemini stand-ins alike."""

from typing import Annotated

from pydantic import Field

from gateway.sandbox.core.settings import Seconds, Settings
from gateway.sandbox.metered.models import Model
from gateway.sandbox.metered.usage import Count, Uses


class MeteredSettings(Settings):
    spends_all: bool = False
    models: dict[str, Model] = Field(default_factory=dict)

    # What a call uses
    output_tokens: Count = 20
    reasoning_tokens: Count = 0
    tool_uses: Uses = 1
    uncapped_tool_uses: Uses = 10
    tool_result_tokens: Count | None = None

    # What the account stores
    checks_ids: bool = False
    batch_seconds: Seconds = 60

    # What a reply shows
    most_words: Annotated[int, Field(ge=1, le=1_000_000)] = 20
    stream_delay: Seconds = 0

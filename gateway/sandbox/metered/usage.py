"""What a call used, and what a test can script about it."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveInt

MOST_USES = 1000
Count = Annotated[int, Field(ge=0, le=10**12)]
Uses = Annotated[int, Field(ge=0, le=MOST_USES)]


class Usage(BaseModel):
    """No count includes another. Each format adds them up in its own way."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    input: Count = 0
    cache_read: Count = 0
    cache_write: Count = 0
    cache_write_long: Count = 0
    audio_input: Count = 0
    tool_input: Count = 0
    output: Count = 0
    reasoning: Count = 0
    rejected_prediction: Count = 0
    audio_output: Count = 0
    image_output: Count = 0
    searches: Uses = 0
    file_searches: Uses = 0
    seconds: Count = 0
    characters: Count = 0

    @property
    def all_cache_writes(self) -> int:
        return self.cache_write + self.cache_write_long

    @property
    def all_input(self) -> int:
        return self.input + self.cache_read + self.all_cache_writes + self.audio_input + self.tool_input

    @property
    def all_output(self) -> int:
        return self.output + self.reasoning + self.rejected_prediction + self.audio_output + self.image_output


class Iteration(Usage):
    """A model call that Anthropic bills, but leaves out of a reply's main counts."""

    type: Literal["message", "compaction", "advisor_message", "fallback_message"]
    model: str | None = None


class Script(Usage):
    times: PositiveInt | None = 1
    tier: str | None = None
    regional: bool | None = None
    ending: Literal["error", "failed", "continuation"] | None = None
    omit_usage: bool = False
    refusal: str | None = None
    iterations: tuple[Iteration, ...] | None = None

    @property
    def usage(self) -> Usage | None:
        """Naming one count makes the others zero, so that the bill follows from the script alone."""
        counts = {name: getattr(self, name) for name in Usage.model_fields if name in self.model_fields_set}
        return Usage(**counts) if counts else None

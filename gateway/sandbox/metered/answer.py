"""The outcome of a call, before a provider gives it its own shape."""

from dataclasses import dataclass

from gateway.sandbox.metered.models import Model
from gateway.sandbox.metered.usage import Iteration, Script, Usage

WORD = "word "
BROKE_OFF = "The model failed after its reply had begun"


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    id: str
    created: int
    name: str
    model: Model
    usage: Usage
    answers: int
    tier: str
    regional: bool
    cut_short: bool
    most_words: int
    script: Script
    iterations: tuple[Iteration, ...] = ()

    @property
    def words(self) -> list[str]:
        """The text of one answer. It stays short however many tokens are billed, which keeps replies fast."""
        visible = self.usage.all_output - self.usage.reasoning
        return [WORD] * min(visible // self.answers, self.most_words)

    @property
    def text(self) -> str:
        return "".join(self.words)

    @property
    def breaks_off(self) -> bool:
        return self.script.ending == "error"

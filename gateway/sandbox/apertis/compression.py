"""Context compression: a second model summarizes a long prompt, and is billed for it."""

from dataclasses import dataclass

from gateway.sandbox.apertis.models import listed_name, token_price
from gateway.sandbox.apertis.pricing import Step, price_step
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.llm.tokens import Usage

DEFAULT_THRESHOLD = 8000
SHRINKS_BY = 10
HAIKU, FLASH, MINI = "claude-haiku-4.5", "gemini-3-flash-preview", "gpt-4.1-mini"
SWITCHED_OFF = ("false", "off", "0", "no", "none", "disabled")


@dataclass(frozen=True, slots=True)
class Compression:
    model: str
    threshold: int

    @classmethod
    def asked_for(cls, call: Call, settings: ApertisSettings) -> "Compression | None":
        """The body outranks the headers, which outrank the key's preset."""
        body, header = call.fields.get("compression"), call.header("x-context-compression")
        if not isinstance(body, dict | bool | None):
            raise Refused(400, "compression must be an object")
        options = body if isinstance(body, dict) else {}
        if body is not None:
            enabled = options.get("enabled", body) is not False
        else:
            enabled = header.lower() not in SWITCHED_OFF if header else settings.compression
        if not enabled:
            return None
        threshold = str(options.get("threshold", call.header("x-compression-threshold") or DEFAULT_THRESHOLD))
        if not threshold.isdecimal() or len(threshold) > 20:
            raise Refused(400, "The compression threshold must be a whole number")
        return cls(str(options.get("model") or call.header("x-compression-model") or "auto"), int(threshold))

    def summarize(self, target: str, prompt: int, settings: ApertisSettings) -> Step | None:
        if prompt < self.threshold:
            return None
        summary = max(prompt // SHRINKS_BY, 1)
        model = _automatic(listed_name(target)) if self.model == "auto" else self.model
        step = price_step(model, Usage(prompt, summary), settings, {})
        saved = token_price(listed_name(target)).of(Usage(prompt - summary))
        return None if settings.compression_checks_savings and step.usd > saved else step


def _automatic(target: str) -> str:
    if target in (HAIKU, FLASH, MINI):
        return HAIKU if target == MINI else MINI
    return {"claude": HAIKU, "gemini": FLASH}.get(target.partition("-")[0], MINI)

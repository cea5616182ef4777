"""The stand-in that OpenAI's, Anthropic's and Gemini's build on."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.body import Reader, WholeJsonReader
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.controls import Controls, steering
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.settings import explained
from gateway.sandbox.metered.cache import PromptCache
from gateway.sandbox.metered.meter import Charge, Meter
from gateway.sandbox.metered.models import Model
from gateway.sandbox.metered.settings import MeteredSettings
from gateway.sandbox.metered.uploads import UploadReader
from gateway.sandbox.metered.usage import Script


class MeteredSandbox(Sandbox):
    json_reader = WholeJsonReader
    settings: MeteredSettings
    models: ClassVar[Mapping[str, Model]]
    tiers: ClassVar[tuple[str, ...]]
    cache_seconds: ClassVar[tuple[float, float]] = (0, 0)

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.account, self.settings, self.models, PromptCache(*self.cache_seconds), self.no_money)

    def no_money(self) -> Refused:
        raise NotImplementedError

    def reader(self, call: Call) -> Reader:
        is_upload = call.record.path == "/v1/files" and call.is_form
        return UploadReader(call.header("content-type")) if is_upload else super().reader(call)

    def script(self, /, **figures: object) -> None:
        """Fix what the next billed call uses and how it ends. Scripts take their turns, oldest first."""
        with explained(), steering(self.account):
            script = Script.model_validate(figures)
            if script.tier not in (None, *self.tiers):
                raise ValueError(f"tier must be one of {', '.join(self.tiers)}")
            for iteration in script.iterations or ():
                if iteration.model:
                    self.meter.find(iteration.model)
            self.meter.scripts.append(script)

    def clear_scripts(self) -> None:
        with self.account:
            self.meter.scripts.clear()

    @property
    def charges(self) -> list[Charge]:
        with self.account:
            return list(self.meter.charges)

    def state(self) -> Json:
        with self.account:
            charges = [
                {"id": each.id, "path": each.path, "model": each.model, "usd": each.usd} for each in self.charges
            ]
            return super().state() | {"charges": charges}

    def controls(self) -> Controls:
        return {
            **super().controls(),
            "POST /_sandbox/scripts": self.script,
            "DELETE /_sandbox/scripts": self.clear_scripts,
        }

"""What a paid Faces plan covers without credits."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from gateway.documents import items, members
from gateway.pricing.fields import as_text
from gateway.providers.api import Api

_PAID_PLANS = ("connect", "pro", "team")
_FACE_ALLOWANCES = ("cause_5h", "cause_week", "cause_month")
_COVERED_OPERATIONS = ("choices", "causes", "compile.make", "compile.interview", "style.build")
_ROOM_FOR_A_CALL = 620_000  # tokens: the largest request, on the fast encoder
_FRESH_FOR = 60


@dataclass
class Plan:
    is_paid: bool = False
    allowance: float = 0  # the tokens left for choices and for steering
    chatgpt_models: tuple[str, ...] | None = ()  # None if Faces does not say
    read_at: float = field(default_factory=time.monotonic)

    @property
    def is_fresh(self) -> bool:
        return time.monotonic() - self.read_at < _FRESH_FOR

    def draw(self, tokens: int) -> bool:
        """Whether the allowance pays for these tokens."""
        self.allowance -= tokens
        return self.is_paid and self.allowance >= 0

    def exempt(self, balance: int) -> tuple[str, ...]:
        """What may pass whatever the balance: all that the plan might cover, once there are no credits to overspend."""
        if not self.is_paid or balance > 0:
            return ("operation:choices",) if self.allowance >= _ROOM_FOR_A_CALL else ()
        models = ("operation:chat",) if self.chatgpt_models is None else self.chatgpt_models
        return *(f"operation:{name}" for name in _COVERED_OPERATIONS), *models


async def read_plan(api: Api) -> Plan:
    document = await api.get("/v1/billing/subscription")
    subscription = members(document, "data") or members(document)
    if subscription.get("plan") not in _PAID_PLANS:
        return Plan()
    allowance = min(_left(members(subscription, "allowances", name)) for name in _FACE_ALLOWANCES)
    flagged = [model for model in items(await api.get("/v1/models"), "data") if "codex_eligible" in model]
    eligible = tuple(as_text(model.get("id")) for model in flagged if model["codex_eligible"] is True)
    return Plan(True, allowance, eligible if flagged else None)


def _left(allowance: dict[str, Any]) -> float:
    remaining = allowance.get("remaining")
    return math.inf if allowance.get("limit") == -1 else remaining if type(remaining) is int else 0

"""AgentHuman's plans, and what a test may change about the stand-in."""

from decimal import Decimal
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, NonNegativeInt, PositiveInt

from gateway.sandbox.core.settings import Amount, Seconds, Settings

ErrorStatus = Annotated[int, Field(ge=400, le=599)]


class Plan(NamedTuple):
    sessions: int
    avatars: int


PLANS = {"free": Plan(1, 0), "explorer": Plan(5, 20), "growth": Plan(10, 60), "pro": Plan(20, 180)}


class AgentHumanSettings(Settings):
    rate_limit: PositiveInt | None = 60
    plan: Literal["free", "explorer", "growth", "pro"] = "pro"

    purchased: Amount = Decimal(0)
    nets_running: bool = False
    used_passes_total: bool = False
    out_of_minutes_status: ErrorStatus = 403

    concurrency: PositiveInt | None = None
    concurrency_status: ErrorStatus = 403
    session_minutes: Annotated[int, Field(ge=1, le=10**6)] = 240
    max_session_duration: PositiveInt = 180
    sweep_seconds: Seconds = 0
    rounds_up: bool = True
    minimum_minutes: Amount = Decimal(1)
    stops_when_empty: bool = False
    takes_put: bool = False

    avatar_limit: NonNegativeInt | Literal["plan"] | None = "plan"
    shows_avatars: bool = True
    uploads_use_allowance: bool = True
    takes_bare_base64: bool = True
    bills_previews: bool = True

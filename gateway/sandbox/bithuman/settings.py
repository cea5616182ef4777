"""What a test may change about the bitHuman stand-in."""

from decimal import Decimal
from typing import Literal

from pydantic import Field, PositiveInt, field_validator

from gateway.sandbox.bithuman.models import Model
from gateway.sandbox.bithuman.prices import BY_MODEL, LIST_PRICES
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.core.settings import Amount, Seconds, Settings


class BithumanSettings(Settings):
    revision: Literal["early", "august", "autumn"] = "autumn"

    user_id: str = "u-1"
    shows_user_id: bool = True
    enterprise: bool = False
    plan: Literal["free", "creator", "pro", "business", "enterprise"] | None = None
    reward_credits: Amount = Decimal(0)
    explains_refunds: bool = True
    offline_packs: list[Model] = Field(default=["essence-2"])

    prices: dict[str, Amount] = Field(default={})
    offers_max: bool = True

    auto_model: Literal["essence-2", "expression-2"] = "essence-2"
    existing_models: list[str] = Field(default=[])
    essence_2_extras: list[str] | None = None
    job_seconds: Seconds = 5
    job_outcome: Literal["ready", "failed"] = "ready"
    agent_ends_as: Literal["ready", "success"] = "ready"
    dynamics_fail_as: Literal["ready", "failed"] = "ready"
    video_seconds: Seconds = 30
    takes_forms: bool = True
    idempotency_seconds: Seconds = 3600
    replays_refusals: bool = False

    default_model: Model = "essence-2"
    launched_model: Model | None = None
    starting_seconds: Seconds = 0
    bills_idle: bool = True
    camera_row: Literal["same", "new"] = "same"
    embed_sid: Literal["hidden", "room_name", "id"] = "hidden"
    terminate_needs_body: bool = True
    bills_terminated: bool = True
    bills_renewals: bool = True
    takes_local_mode: bool = True
    beats: Literal["increment", "total"] = "increment"
    concurrency: PositiveInt | None = None
    counts_relay: bool = False
    counts_self_hosted: bool = False
    release_seconds: Seconds = 0

    @field_validator("prices")
    @classmethod
    def _names_known_prices(cls, prices: dict[str, Decimal]) -> dict[str, Decimal]:
        if unknown := prices.keys() - LIST_PRICES.keys() - BY_MODEL.keys():
            raise ValueError(f"no price is called {', '.join(sorted(unknown))}")
        return prices

    def price(self, item: str, model: str | None = None) -> Decimal:
        name = f"{item}.{model}" if item in BY_MODEL else item
        return self.prices.get(name, self.prices.get(item, Decimal(LIST_PRICES[name])))

    def check_encoding(self, call: Call) -> None:
        if call.is_form and not self.takes_forms:
            raise Refused(400, "This route does not take that kind of form")

    def check_offered(self, item: str, model: str | None) -> None:
        if (model == "essence-2-max" and not self.offers_max) or (item, model) == ("self_hosted", "expression-1"):
            raise Refused(400, f"{model} is not offered for this use", "MODEL_NOT_OFFERED")

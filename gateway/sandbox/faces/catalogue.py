"""The tables that publish Faces's prices."""

from decimal import Decimal

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.faces import pricing
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.llm.chat import CHAT

KINDS = ("upstream", "chat", "decision", "compile", "image", "transcription")
# By model: its kind, the unit that it is billed by, and what a unit costs the user.
UNIT_MODELS = {
    "painter": ("image", "image", pricing.FLAT_PRICE),
    "transcriber": ("transcription", "hour", pricing.TRANSCRIPTION_PER_HOUR),
}


class Catalogue:
    def __init__(self, settings: FacesSettings) -> None:
        self._settings = settings

    def llm_costs(self, _: Call) -> list[Json]:
        included = self._settings.prices_include_markup
        blank = {
            "lab": "sandbox",
            "input_cost_per_million": None,
            "output_cost_per_million": None,
            "markup_rate": pricing.MARKUP,
            "prices_include_markup": included,
            "unit_cost_usd": None,
            "billing_unit": None,
            "user_total_cost_usd": 0,
        }
        rows: list[Json] = []
        for name, listed in pricing.LLMS.items():
            price = pricing.marked_up(name, self._settings) if included else listed
            rates = {"input_cost_per_million": price.input, "output_cost_per_million": price.output}
            rows.append({"llm_model": name} | blank | rates)
        for name, (_kind, unit, usd) in UNIT_MODELS.items():
            rates_by_unit = {"unit_cost_usd": usd, "billing_unit": unit, "prices_include_markup": True}
            rows.append({"llm_model": name} | blank | rates_by_unit)
        return rows

    def models(self, call: Call) -> Json:
        asked = call.query.get("kind", "upstream,chat")
        kinds = KINDS if asked == "all" else asked.split(",")
        if not set(kinds) <= set(KINDS):
            raise Refused(422, f"kind must be all, or a list of {', '.join(KINDS)}")
        rows = [
            *(_encoder_row(name, factor) for name, factor in pricing.ENCODER_FACTORS.items()),
            *map(_llm_row, pricing.LLMS),
            {"id": "compiler", "kind": "compile"},
            *({"id": name, "kind": kind} for name, (kind, _, _) in UNIT_MODELS.items()),
        ]
        return {"object": "list", "data": [{"object": "model"} | row for row in rows if row["kind"] in kinds]}

    def rates(self, _: Call) -> Json:
        return {"rates": plan_rates(), "limits": {"requests_per_minute": self._settings.rate_limit}}


def plan_rates() -> dict[str, Decimal]:
    return {"markup_rate": pricing.MARKUP, "compile_per_million_tokens": pricing.COMPILE_PER_MILLION}


def _encoder_row(name: str, factor: int) -> Json:
    return {
        "id": name,
        "kind": "upstream",
        "input_cost_per_million_tokens": pricing.CHOICES_PRICE.input * factor,
        "output_cost_per_million_tokens": pricing.CHOICES_PRICE.output * factor,
        "steering": {
            "input_cost_per_million_tokens": pricing.STEERING_PER_MILLION * factor,
            "cost_per_call_usd": pricing.STEERING_PER_CALL * factor,
        },
    }


def _llm_row(name: str) -> Json:
    if name == pricing.DECISION_LLM:
        return {"id": name, "kind": "decision"}
    return {"id": name, "kind": "chat", "endpoint": CHAT, "codex_eligible": name in pricing.CHATGPT_LLMS}

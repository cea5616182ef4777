"""What Faces charges: the answering model at a markup, and the face's own work on top."""

import re
from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.llm.tokens import CHAT_PRICES, MILLION, Price, Usage

MARKUP = Decimal("0.05")
FACE_USD_PER_MILLION = Decimal("0.75")
FACE_ADDED_TOKENS = 1500
ENCODER_FACTORS = {"maestro-1": 1, "maestro-1-fast": 10, "maestro-1-flash": 10}
DEFAULT_LLM = "small"
CHATGPT_LLMS = ("small",)
CHOICES_PRICE = Price(Decimal("0.42"), Decimal(1))
# The other billable routes. Their real prices depend on work that the stand-in does not do.
FLAT_PRICE = Decimal("0.01")
FLAT_ROUTES = tuple(
    f"POST /v1/{path}"
    for path in (
        "systemone",
        "decisions",
        "causes",
        "states/{id}/compact",
        "compile/documents/{id}/make",
        "compile/documents/{id}/sync",
        "compile/threads",
        "compile/threads/{id}/make",
        "compile/threads/{id}/sync",
        "compile/threads/{id}/messages",
        "faces/{alias}/sync",
        "faces/{alias}/upload",
        "faces/{alias}/import",
        "faces/{alias}/avatar",
        "style/builds",
        "benchmark/runs",
        "fidelity/{id}/turns",
    )
)

_NEWER_SYNTAX = re.compile(r"[@(][^:/]+(?::(?P<encoder>[^/]+))?(?:/(?P<llm>.+))?")


@dataclass(frozen=True, slots=True)
class Speaker:
    """What the `model` field names: a model, and the encoder of the face that speaks through it, if any."""

    llm: str
    encoder: str | None

    @classmethod
    def parse(cls, model: str) -> "Speaker":
        if model in CHAT_PRICES:
            return cls(model, None)
        if newer := _NEWER_SYNTAX.fullmatch(model):
            encoder, llm = newer["encoder"], newer["llm"]
        else:
            encoder, llm = None, model.partition("@")[2]
        speaker = cls(llm or DEFAULT_LLM, encoder or "maestro-1")
        if speaker.llm not in CHAT_PRICES or speaker.encoder not in ENCODER_FACTORS:
            raise Refused(404, "No such model or encoder")
        return speaker

    def llm_cost(self, usage: Usage) -> Decimal:
        return CHAT_PRICES[self.llm].of(usage) * (1 + MARKUP)

    def face_tokens(self, usage: Usage) -> int:
        return (usage.prompt + FACE_ADDED_TOKENS) * ENCODER_FACTORS[self.encoder] if self.encoder else 0

    def face_cost(self, usage: Usage) -> Decimal:
        return self.face_tokens(usage) * FACE_USD_PER_MILLION / MILLION


def llm_costs(_: Call) -> list[Json]:
    return [
        {
            "llm_model": name,
            "lab": "sandbox",
            "input_cost_per_million": price.input,
            "output_cost_per_million": price.output,
            "markup_rate": MARKUP,
            "prices_include_markup": False,
        }
        for name, price in CHAT_PRICES.items()
    ]


def models(call: Call) -> Json:
    chat: list[Json] = [
        {"id": name, "kind": "chat", "endpoint": "/v1/chat/completions", "codex_eligible": name in CHATGPT_LLMS}
        for name in CHAT_PRICES
    ]
    encoders: list[Json] = [
        {
            "id": name,
            "kind": "cause",
            "input_cost_per_million_tokens": FACE_USD_PER_MILLION * factor,
            "added_tokens_per_request": FACE_ADDED_TOKENS,
            "markup_applies": False,
        }
        for name, factor in ENCODER_FACTORS.items()
    ]
    kinds = call.query.get("kind", "chat").split(",")
    return {"object": "list", "data": [{"object": "model"} | row for row in chat + encoders if row["kind"] in kinds]}

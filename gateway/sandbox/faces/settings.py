"""What a test can change about the Faces stand-in."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from gateway.sandbox.core.settings import Amount, Seconds
from gateway.sandbox.llm.settings import LlmSettings, StreamUsage, Tokens

AllowanceName = Literal["cause_5h", "cause_week", "cause_month", "compile_month"]


class FacesSettings(LlmSettings):
    # The account
    wrapped: bool = False
    is_active: bool | None = None
    frozen: bool = False
    frozen_refuses_reads: bool = False
    key_budget: Amount | None = None
    budget_status: Literal[402, 403] = 402

    # The plan
    plan: Literal["free", "connect", "pro", "team"] = "free"
    allowance: NonNegativeInt | None = None
    allowances: dict[AllowanceName, Annotated[int, Field(ge=-1)]] = Field(default_factory=dict)
    chatgpt: Literal["linked", "refusing"] | None = "linked"
    chatgpt_pays_for_chat: bool = False
    api_fallback: bool = False
    automatic_fallback: bool = False

    # Prices
    model_syntax: Literal["both", "newest", "guides"] = "both"
    default_model: Literal["small", "large"] = "small"
    markup_on_input: bool = True
    prices_include_markup: bool = False
    added_tokens: Tokens = 3500
    history_tokens: Tokens = 0
    steering_counts_added: bool = True
    fast_price_needs_question: bool = False

    # Replies
    brand: Literal["faces", "headwaters"] = "faces"
    cost_header_includes_face: bool = False
    usage_includes_added: bool = False
    stream_usage: StreamUsage = "never"

    # Compiling
    source_tokens: Tokens = 625
    compile_seconds: Seconds = 5
    auto_style: bool = False
    media_seconds: Seconds = 3600

    # Failures
    held: Literal["ok", "error"] | None = None
    stream_error: Literal["event", "bare"] | None = None
    error_status: Annotated[int, Field(ge=400, le=599)] = 504
    error_code: Literal["number", "text", "name"] | None = "number"
    error_has_status: bool = True
    output_began: bool = False
    bills_failures: bool = True
    warming_up: bool = False
    chat_gone: bool = False

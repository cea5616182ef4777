"""Who pays for a call: credits, or on a paid plan an allowance and a linked ChatGPT account."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from pydantic import NonNegativeInt

from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import month_around, timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.faces.pricing import CHATGPT_LLMS, Speaker
from gateway.sandbox.llm.settings import LlmSettings
from gateway.sandbox.llm.tokens import Usage

ALLOWANCES = ("cause_5h", "cause_week", "cause_month", "compile_month")


class FacesSettings(LlmSettings):
    wrapped: bool = False
    frozen: bool = False
    plan: Literal["free", "connect", "pro", "team"] = "free"
    api_fallback: bool = False
    allowance: NonNegativeInt | None = None
    chatgpt: Literal["linked", "refusing"] | None = "linked"
    brand: Literal["faces", "headwaters"] = "faces"
    held: Literal["ok", "error"] | None = None


@dataclass(frozen=True, slots=True)
class Bill:
    usd: Decimal
    by_chatgpt: bool


class Billing:
    def __init__(self, account: Account, settings: FacesSettings) -> None:
        self._account, self._settings = account, settings
        self._allowance_used = account.tallies["allowance_used"]
        account.reset_monthly("allowance_used")

    def pay_for_chat(self, speaker: Speaker, usage: Usage) -> Bill:
        by_chatgpt = self._chatgpt_covers(speaker.llm)
        by_allowance = self._allowance_covers(speaker.face_tokens(usage))
        usd = (ZERO if by_chatgpt else speaker.llm_cost(usage)) + (ZERO if by_allowance else speaker.face_cost(usage))
        self.pay(usd)
        if by_allowance:
            self._allowance_used.add(Decimal(speaker.face_tokens(usage)), self._account.now)
        return Bill(usd, by_chatgpt)

    def pay(self, usd: Decimal) -> None:
        if usd and usd > self._account.balance:
            raise Refused(402, "Insufficient credits")
        self._account.charge(usd)

    def balance(self, _: Call) -> Json:
        funds = {"balance_usd": self._account.lagging_balance(self._settings.lag), "has_payment_method": True}
        if self._settings.wrapped:
            return {"data": funds | {"is_frozen": self._settings.frozen}}
        return funds | {"iam_id": "u1", "frozen": self._settings.frozen}

    def subscription(self, _: Call) -> Json:
        limit, used = self._settings.allowance, self._allowance_used.total
        allowance = {
            "limit": -1 if limit is None else limit,
            "used": used,
            "remaining": -1 if limit is None else max(limit - used, 0),
            "resets_at": self._resets_at(),
        }
        allowances = None if self._settings.plan == "free" else dict.fromkeys(ALLOWANCES, allowance)
        return {"plan": self._settings.plan, "rates": {}, "allowances": allowances}

    def preferences(self, _: Call) -> Json:
        return {"api_fallback": self._settings.api_fallback or self._settings.plan == "free"}

    def _chatgpt_covers(self, llm: str) -> bool:
        settings = self._settings
        if settings.plan == "free" or settings.chatgpt is None or llm not in CHATGPT_LLMS:
            return False
        if settings.chatgpt == "refusing" and not settings.api_fallback:
            raise Refused(422, "ChatGPT refused the request", "oauth_rejected")
        return settings.chatgpt == "linked"

    def _allowance_covers(self, tokens: int) -> bool:
        settings = self._settings
        if settings.plan == "free":
            return False
        fits = not tokens or settings.allowance is None or self._allowance_used.total + tokens <= settings.allowance
        if not fits and not settings.api_fallback:
            raise Refused(429, f"The cause_month allowance is spent until {self._resets_at()}")
        return fits

    def _resets_at(self) -> str | None:
        return timestamp(month_around(self._account.now)[1])

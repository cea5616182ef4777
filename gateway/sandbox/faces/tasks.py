"""The remaining billable work: transcription, style builds, benchmarks, avatars and fidelity runs."""

from decimal import Decimal

from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.faces.billing import Billing
from gateway.sandbox.faces.errors import NO_CREDIT, coded
from gateway.sandbox.faces.pricing import FLAT_PRICE, TRANSCRIPTION_PER_HOUR, llm_cost
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.llm.tokens import Usage

STYLE_LLM = "large"
MILLIONTH = Decimal("0.000001")


class Tasks:
    def __init__(self, account: Account, settings: FacesSettings, billing: Billing) -> None:
        self._account, self._settings, self._billing = account, settings, billing

    def routes(self) -> Routes:
        return {
            "POST /v1/faces/{alias}/upload": lambda call: self._task() if _is_text(call) else self._transcribe(call),
            "POST /v1/faces/{alias}/import": self._transcribe,
            "POST /v1/faces/{alias}/avatar": lambda call: self._flat(call) | {"amount_charged_usd": FLAT_PRICE},
            "POST /v1/style/builds": self._build_style,
            "POST /v1/benchmark/runs": self._benchmark,
            "POST /v1/fidelity": lambda _: self._task(),
            "POST /v1/fidelity/{id}/turns": self._flat,
        }

    def build_style_unprompted(self, tokens: int) -> None:
        if self._account.balance > 0:
            self._billing.charge(self._style_cost(tokens))

    def _task(self) -> Json:
        return {"id": self._account.new_id("task_")}

    def _flat(self, _: Call) -> Json:
        self._billing.pay(FLAT_PRICE)
        return self._task()

    def _transcribe(self, _: Call) -> Json:
        usd = Decimal(self._settings.media_seconds) * TRANSCRIPTION_PER_HOUR / 3600
        self._billing.pay(usd.quantize(MILLIONTH).normalize())
        return self._task()

    def _build_style(self, _: Call) -> Json:
        self._billing.check_chatgpt()
        usd = self._style_cost(self._settings.source_tokens)
        facts = {"estimated_usd": usd, "balance_usd": self._account.balance}
        self._billing.admit(usd, coded(402, "insufficient_credit_for_style_build", NO_CREDIT, **facts))
        self._billing.charge(usd)
        return self._task()

    def _style_cost(self, tokens: int) -> Decimal:
        usage = Usage(tokens, self._settings.output_tokens)
        return ZERO if self._billing.has_chatgpt() else llm_cost(STYLE_LLM, usage, self._settings)

    def _benchmark(self, call: Call) -> Json:
        most = call.fields.get("max_spend_usd")
        if most is not None and (type(most) not in (int, float) or most < 0):
            raise Refused(422, "max_spend_usd must be a number that is not negative")
        if call.fields.get("dry_run"):
            return {"estimated_usd": FLAT_PRICE}
        usd = FLAT_PRICE if most is None else min(FLAT_PRICE, Decimal(str(most)))
        self._billing.admit(usd, coded(402, "benchmark_insufficient_credit", NO_CREDIT))
        self._billing.charge(usd)
        return self._task()


def _is_text(call: Call) -> bool:
    """Only the start of an upload is kept, decoded as UTF-8, so its last character may be broken."""
    content = call.body.get("file") if isinstance(call.body, dict) and call.is_form else None
    return isinstance(content, str) and "\0" not in content and "\N{REPLACEMENT CHARACTER}" not in content[:-1]

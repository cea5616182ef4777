"""Faces, which charges for a model's tokens and, on top, for the face that speaks through it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar

from cachetools import TTLCache
from msgspec import structs

from gateway.ledger.accounts import Reading
from gateway.ledger.settlement import Outcome
from gateway.money import ONE, USD, as_number, divide_up, read_cost
from gateway.policy.fields import ANYTHING, as_text
from gateway.policy.pricing import Quote
from gateway.policy.schema import Cost, Provider, TokenPrices
from gateway.policy.tokens import most_tokens
from gateway.providers.adapter import Adapter, required_balance, tokens_used
from gateway.providers.api import Api, ApiError, dig, items, members
from gateway.providers.exchange import PriceTable, Reply, Request
from gateway.refusal import Refusal

_MARKUP = ONE * 5 // 100
# The dearer of the two published face charges: by the million, on the tokens read plus 1,500.
_FACE = TokenPrices.model_construct(input=ONE * 75 // 100)
_FACE_ADDS = 1500
_FAST_ENCODERS = ("maestro-1-fast", "maestro-1-flash")
_PAID_PLANS = ("connect", "pro", "team")
_ANY_MODEL = "*"


class Faces(Adapter):
    has_prices: ClassVar = True
    balance_views: ClassVar = frozenset({"account.balance"})

    def __init__(self, settings: Provider) -> None:
        super().__init__(settings)
        self._covered: TTLCache[str, tuple[str, ...]] = TTLCache(1000, ttl=60)

    async def read_balance(self, api: Api) -> Reading:
        try:
            document = await api.get("/v1/billing/balance")
        except ApiError as error:
            if error.status != 402:
                raise
            document = {"frozen": True}  # which may get 402 on every route, this one included
        data = members(document, "data") or members(document)
        identity = as_text(data.get("iam_id")) or None
        if data.get("frozen") is True or data.get("is_frozen") is True:
            return Reading({USD: 0}, identity)
        balance, covered = required_balance(data.get("balance_usd")), await self._covered_models(api)
        return Reading({USD: balance}, identity, binding=_ANY_MODEL not in covered, exempt=covered)

    async def _covered_models(self, api: Api) -> tuple[str, ...]:
        """On a paid plan, a linked ChatGPT account pays for some models whatever the balance."""
        covered = self._covered.get(api.secret)
        if covered is None:
            covered = ()
            with suppress(ApiError):  # a failure covers nothing, and is not remembered
                covered = self._covered[api.secret] = await _read_covered(api)
        return covered

    async def read_prices(self, api: Api) -> PriceTable:
        prices = {as_text(row.get("llm_model")): _price(row) for row in items(await api.get("/v1/billing/llm-costs"))}
        known = {model: price for model, price in prices.items() if model and price}
        return {USD: {"chat": Cost.model_construct(by="model", prices=known)}}

    async def balance_view(self, api: Api, request: Request, spendable: int, cost: Callable[[str], Cost | None]) -> Any:
        balance = {"balance_usd": as_number(spendable), "has_payment_method": False}
        return {**balance, "frozen": False, "data": {**balance, "is_frozen": False}}  # both shapes at once

    def quote(self, request: Request, cost: Cost, seconds: float, *, unseen_input: bool = False) -> Quote:
        if request.operation != "chat":
            return super().quote(request, cost, seconds)
        fields = request.fields.having("model", [_model(name, cost) for name in request.fields.all("model")])
        quote = super().quote(structs.replace(request, fields=fields), cost, seconds)
        if quote.price.per_million_tokens is None:
            return quote  # the policy's price for the whole call
        read, _ = most_tokens(fields, request.size, self.settings.tokens, _FACE, unseen=False)
        return structs.replace(quote, amount=quote.amount + _face_charge(request, quote, read))

    def outcome(self, request: Request, quote: Quote, reply: Reply, unit: str) -> Outcome:
        status = dig(reply.document, "error", "status")
        if type(status) is int and status >= 400:  # a slow call is answered 200 before its result is known
            return Outcome(
                "void" if status < 500 or status == 503 else "uncertain", f"a held reply with error {status}"
            )
        return super().outcome(request, quote, reply, unit)

    def cost_of_usage(self, request: Request, quote: Quote, reply: Reply, model: str = "") -> int | None:
        cost = super().cost_of_usage(request, quote, reply, as_text(dig(reply.document, "model")))
        used = tokens_used(reply, writes=True)
        if cost is None or used is None or request.operation != "chat" or quote.price.per_million_tokens is None:
            return cost
        return cost + _face_charge(request, quote, used[0])

    def error_body(self, refusal: Refusal, path: str) -> Any:
        return {"detail": refusal.message}


async def _read_covered(api: Api) -> tuple[str, ...]:
    plan = await api.get("/v1/billing/subscription")
    if (dig(plan, "plan") or dig(plan, "data", "plan")) not in _PAID_PLANS:
        return ()
    flagged = [model for model in items(await api.get("/v1/models"), "data") if "codex_eligible" in model]
    if not flagged:
        return (_ANY_MODEL,)  # only Faces can tell
    return tuple(as_text(model.get("id")) for model in flagged if model["codex_eligible"] is True)


def _model(name: Any, cost: Cost) -> Any:
    """The answering model in `llm`, `alias@llm` or `@alias:encoder/llm`. A bare alias may stand for any."""
    if not isinstance(name, str) or name in cost.prices or not cost.prices:
        return name
    if name.startswith(("@", "(")):
        return name.partition("/")[2] or ANYTHING
    return name.partition("@")[2] or ANYTHING


def _face_charge(request: Request, quote: Quote, read: int) -> int:
    faces = [name for name in map(as_text, request.fields.all("model")) if name not in quote.choices]
    factor = 10 if any(encoder in face.lower() for face in faces for encoder in _FAST_ENCODERS) else 1
    return divide_up((read + _FACE_ADDS) * _FACE.input * factor, 1_000_000) if faces else 0


def _price(row: dict[str, Any]) -> Cost | None:
    read, written = read_cost(row.get("input_cost_per_million")), read_cost(row.get("output_cost_per_million"))
    if not read or written is None:
        return None
    markup = 0 if row.get("prices_include_markup") is True else read_cost(row.get("markup_rate"))
    factor = ONE + (_MARKUP if markup is None else markup)
    rates = TokenPrices.model_construct(input=divide_up(read * factor, ONE), output=divide_up(written * factor, ONE))
    return Cost.model_construct(per_million_tokens=rates)

"""Faces, which charges for a model's tokens and, on top, for the steering of the face that speaks through it."""

from contextlib import suppress
from typing import Any

from cachetools import LRUCache

from gateway.billing import BalanceReading, Outcome
from gateway.documents import dig, members
from gateway.money import USD, as_number, divide_up
from gateway.policy.costs import Cost
from gateway.policy.schema import Provider
from gateway.pricing.fields import ANY_ROW, as_text
from gateway.pricing.quotes import Quote, amount_of, with_extra
from gateway.pricing.token_counts import tokens_used
from gateway.pricing.usage import cost_of_usage
from gateway.providers.api import Api, ApiError, required_balance
from gateway.providers.calls import Call, PriceOf, PriceTable, Reply
from gateway.providers.faces.plan import Plan, read_plan
from gateway.providers.faces.prices import read_prices
from gateway.providers.generic import Generic, may_have_run, posted
from gateway.refusal import Refusal

_DEFAULT_ENCODER = "maestro-1"
_FAST_DRAW = 10  # A dearer encoder draws this many times its tokens from an allowance.
_HEADER_ROUNDING = 1000  # a millionth of a dollar
_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
}


class Faces:
    field_names = ("model",)
    balance_operations: tuple[str, ...] = ("account.balance",)
    prices_differ_by_account = False

    def __init__(self, settings: Provider) -> None:
        self._settings, self._generic = settings, Generic(settings)
        self._plans: LRUCache[str, Plan] = LRUCache(1000)  # by secret

    async def read_balance(self, api: Api) -> BalanceReading:
        try:
            document = await api.get("/v1/billing/balance")
        except ApiError as error:
            if error.status != 402:
                raise
            document = {"frozen": True}  # A frozen account may get 402 on every route, this one included.
        data = members(document, "data") or members(document)
        identity = as_text(data.get("iam_id")) or None
        if data.get("frozen") is True or data.get("is_frozen") is True:
            return BalanceReading({USD: 0}, identity, balances={USD: None})
        balance, plan = required_balance(data.get("balance_usd")), self._plans.get(api.secret)
        if plan is None or not plan.is_fresh:
            plan = self._plans[api.secret] = Plan(read_at=0)  # If it cannot be read, it covers nothing until it can.
            with suppress(ApiError):
                plan = self._plans[api.secret] = await read_plan(api)
        return BalanceReading({USD: balance}, identity, exempt=plan.exempt(balance))

    async def read_prices(self, api: Api) -> PriceTable:
        return {USD: await read_prices(api)}

    async def balance_reply(self, api: Api, call: Call, spendable: int, price_of: PriceOf) -> Any:
        balance = {"balance_usd": as_number(spendable), "has_payment_method": False}
        return {**balance, "frozen": False, "data": {**balance, "is_frozen": False}}  # both shapes at once

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        named = call.fields.all("model")
        if call.operation == "choices":
            rows = [name if as_text(name) in cost.prices else _encoder(name) for name in named]
            # No output limit is known for this route, so one in the request is not trusted.
            return self._generic.quote_fields(
                call, call.fields.having("model", rows), cost, seconds, self._generic.side_demand
            )
        if call.operation != "chat":
            return self._generic.quote_fields(call, call.fields, cost, seconds)
        quote = self._quote_for([_answering_model(name, cost) for name in named], call, cost)
        faces, steering = [name for name in named if as_text(name) not in cost.prices], price_of("face.steering")
        if not (faces and steering and quote.price.per_million_tokens):  # A flat price is for the whole call.
            return quote
        encoders = [_encoder(face) if as_text(face).startswith(("@", "(")) else _DEFAULT_ENCODER for face in faces]
        return with_extra(quote, self._quote_for(encoders, call, steering))

    def _quote_for(self, rows: list[Any], call: Call, cost: Cost) -> Quote:
        return self._generic.quote_fields(call, call.fields.having("model", rows), cost, 60)

    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        plan, used = self._plans.get(call.secret) or Plan(), tokens_used(reply.usage, writes=True)
        stated, model = self._generic.stated_cost(reply), as_text(dig(reply.document, "model"))
        if call.operation == "choices" and stated is None and used and plan.draw(_drawn(quote, used[0])):
            return posted(0)
        if quote.extra is None:
            return posted(cost_of_usage(quote, reply.usage, model=model) if stated is None else stated)
        if used is None:
            return posted(None) if stated is None else Outcome("post", cost=stated + quote.extra.amount, estimated=True)
        price, (read, written) = quote.choices.get(model, quote.price), used
        if stated is not None:
            if abs(stated - _at(price, read, written) - _at(quote.extra.price, read)) <= _HEADER_ROUNDING:
                return posted(stated)  # This header includes the steering.
            read = max(read, _input_behind(stated, price, written))
        # `usage` may leave out the text that Faces adds. It has not, if it counts more tokens than were sent.
        estimated = stated is None and read <= call.size and quote.input_tokens > call.size
        read += quote.input_tokens - call.size if estimated else 0
        steering = 0 if plan.draw(_drawn(quote.extra, read)) else _at(quote.extra.price, read)
        answering = _at(price, read, written) if stated is None else stated
        return Outcome("post", cost=answering + steering, estimated=estimated)

    def failure(self, reply: Reply, unit: str) -> Outcome:
        """A slow call is answered 200 before its result is known, and an error then tells its real status."""
        error = members(reply.error) | members(reply.error, "error")
        statuses = [int(text) for name in ("status", "code") if (text := as_text(error.get(name))).isdecimal()]
        if statuses and not may_have_run(statuses[0]):
            return Outcome("void")
        return self._generic.failure(reply, unit)

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        """The CLIs show `detail`, and the OpenAI and Anthropic SDKs show `error`."""
        kind = _ERROR_TYPES.get(refusal.status, "api_error" if refusal.status >= 500 else "invalid_request_error")
        error = {"message": refusal.message, "type": kind, "code": refusal.reason, "status": refusal.status}
        body = {"detail": refusal.message, "error": error | {"details": refusal.details}}
        return refusal.status, {"type": "error", **body} if call.path.startswith("/v1/messages") else body


def _answering_model(name: Any, cost: Cost) -> Any:
    """The model in `llm`, `alias@llm` or `@alias:encoder/llm`. A bare alias may stand for any."""
    if not isinstance(name, str) or name in cost.prices or not cost.prices:
        return name
    return name.partition("/" if name.startswith(("@", "(")) else "@")[2] or ANY_ROW


def _encoder(name: Any) -> Any:
    """The encoder in `encoder`, `@alias:encoder` or `@alias:encoder/llm`. A face that names none has the default."""
    if not isinstance(name, str):
        return ANY_ROW
    face = name.partition("/")[0]
    if not face.startswith(("@", "(")):
        return face
    return face.partition(":")[2] or _DEFAULT_ENCODER


def _at(price: Cost, read: int, written: int = 0) -> int:
    rates = price.per_million_tokens
    return amount_of(price) + (divide_up(read * rates.input + written * rates.output, 1_000_000) if rates else 0)


def _input_behind(stated: int, price: Cost, written: int) -> int:
    """The input tokens that a cost header must have been for."""
    rate = price.per_million_tokens.input if price.per_million_tokens else 0
    return (stated - _at(price, 0, written)) * 1_000_000 // rate if rate else 0


def _drawn(quote: Quote, tokens: int) -> int:
    return tokens if quote.basis == _DEFAULT_ENCODER else tokens * _FAST_DRAW

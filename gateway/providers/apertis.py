"""Apertis, where a key pays in dollars, or in subscription quota with dollars to fall back on."""

from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any, ClassVar

from msgspec import structs

from gateway.ledger.accounts import Reading
from gateway.ledger.records import Job
from gateway.ledger.settlement import JobEnd, Outcome
from gateway.money import ONE, USD, read_balance, read_cost
from gateway.policy.fields import ANYTHING, Fields, Members, as_text
from gateway.policy.pricing import Quote
from gateway.policy.schema import Cost, TokenPrices
from gateway.providers.adapter import Adapter, amount_used, required_balance
from gateway.providers.api import Api, ApiError, dig, items, members, segment
from gateway.providers.exchange import PriceTable, Reply, Request
from gateway.refusal import Refusal

QUOTA = "quota"

_ERRORS = {
    401: ("authentication_error", "invalid_api_key"),
    402: ("billing_error", "quota_exceeded"),
    429: ("rate_limit_error", "rate_limit_exceeded"),
    503: ("server_error", "service_unavailable"),
}
_OUT_OF_MONEY = ("insufficient_user_quota", "insufficient_org_quota", "pre_consume_token_quota_failed")
_SUBSCRIPTION_KEYS = ("sk-sub-", "sk-sub_")
_BY_TOKENS = ("", "pay as you go")
_MOST_PAGES = 50


class Apertis(Adapter):
    has_prices: ClassVar = True
    prices_differ_by_account: ClassVar = True
    polls_a_minute: ClassVar = 240
    quick_jobs: ClassVar = True

    async def read_balance(self, api: Api) -> Reading:
        document = await api.get("/v1/dashboard/billing/credits")
        payg, plan = members(document, "payg"), members(document, "subscription")
        # `subscription` describes the account, so it also shows for a key that cannot use it.
        if not api.secret.startswith(_SUBSCRIPTION_KEYS):
            return Reading({USD: _dollars(payg)})
        if plan.get("status") == "suspended" or dig(document, "is_subscriber") is False:
            return Reading({QUOTA: 0})
        amounts: dict[str, int | None] = {QUOTA: required_balance(plan.get("cycle_quota_remaining"))}
        if plan.get("payg_fallback_enabled") is True and read_balance(plan.get("payg_limit_usd")) != 0:
            amounts[USD] = _least(_dollars(payg), _left(plan, "payg_limit_usd", "payg_spent_usd"))
        return Reading(amounts)

    async def read_prices(self, api: Api) -> PriceTable:
        listed = {as_text(model.get("id")): model for model in items(await api.get("/v1/models"), "data")}
        published = {name: members(model, "pricing") | _context(model) for name, model in listed.items()}
        with suppress(ApiError):
            async for name, model in _catalogue(api):
                published[name] = published.get(name, {}) | {
                    key: item for key, item in model.items() if item is not None
                }
        tables: PriceTable = {
            USD: {
                operation: _table({name: _price(model, chat=operation == "chat") for name, model in published.items()})
                for operation in ("chat", "embeddings", "rerank")
            }
        }
        if api.secret.startswith(_SUBSCRIPTION_KEYS):
            multipliers = _table({name: _flat(read_cost(model.get("multiplier"))) for name, model in listed.items()})
            tables[QUOTA] = dict.fromkeys(self.settings.operations, multipliers)
        return tables

    def quote(self, request: Request, cost: Cost, seconds: float, *, unseen_input: bool = False) -> Quote:
        fields = request.fields
        models = [*fields.all("model"), *_listed(fields.all("fallback_models"))]
        searches = any(as_text(model).endswith(":web") for model in models)
        quote = self._quote_for(models, request, cost, seconds, unseen_input=searches)
        if not _compresses(request):
            return quote
        # A summarizing call comes first, on a model that the caller or the key may choose.
        options = [option for option in fields.all("compression") if isinstance(option, Members)]
        chosen = [value for option in options for name, value in option if name == "model" and value != "auto"]
        unlimited = structs.replace(request, fields=Fields(outline=fields.outline))  # max_tokens is not for this call
        summary = self._quote_for(chosen or [ANYTHING], unlimited, cost, seconds, unseen_input=False)
        return structs.replace(quote, amount=quote.amount + summary.amount)

    def _quote_for(self, models: list[Any], request: Request, cost: Cost, seconds: float, unseen_input: bool) -> Quote:
        fields = request.fields.having("model", [_row(model, cost) for model in models])
        return super().quote(structs.replace(request, fields=fields), cost, seconds, unseen_input=unseen_input)

    def outcome(self, request: Request, quote: Quote, reply: Reply, unit: str) -> Outcome:
        named, actual = request.fields.all("model"), reply.header(b"x-actual-model")
        answered = actual or (as_text(named[0]).removesuffix(":web") if len(named) == 1 else "")
        unforeseen = _compresses(request) or (actual and actual not in quote.choices)
        cost = None if unforeseen else self.cost_of_usage(request, quote, reply, answered)
        # Apertis's own record is the last word wherever token counts and list prices may not be.
        unclear = not cost or _used_cache(reply) or self._falls_back(request)
        unclear |= quote.basis != "" and answered not in quote.choices
        ref = as_text(reply.header(b"x-apertis-request-id"))
        return Outcome("post", cost=cost, job=Job("request", ref) if ref and unclear and unit == USD else None)

    def _falls_back(self, request: Request) -> bool:
        """Whether dollars stand in for a subscription's quota, some of which may be left after all."""
        if self.settings.secret:
            return self.settings.secret.get_secret_value().startswith(_SUBSCRIPTION_KEYS)
        return b"sk-sub" in request.header(b"authorization") + request.header(b"x-api-key")

    async def read_job(self, api: Api, job: Job) -> list[JobEnd]:
        record = members(await api.get(f"/v1/requests/{segment(job.ref)}"), "data")
        # A call split between quota and dollars has no amount, so the total leaves it out.
        split = any(entry.get("billed_to") == "subscription_and_credits" for entry in items(record, "entries"))
        return [JobEnd(job, cost=None if split else read_cost(record.get("total_charged_usd")))]

    def is_out_of_money(self, reply: Reply) -> bool:
        code = dig(reply.document, "error", "code")
        return (
            reply.status == 402 or (reply.status == 403 and code in _OUT_OF_MONEY) or (reply.status == 401 and not code)
        )

    def error_body(self, refusal: Refusal, path: str) -> Any:
        fallback = "server_error" if refusal.status >= 500 else "invalid_request_error"
        kind, code = _ERRORS.get(refusal.status, (fallback, refusal.reason))
        if refusal.reason == "account_balance":
            code = "insufficient_balance"
        error = {"message": refusal.message, "type": kind, "code": code, "details": refusal.details}
        return {"type": "error", "error": error} if path.lower().startswith("/v1/messages") else {"error": error}


def _dollars(payg: dict[str, Any]) -> int | None:
    """The least of the limits that apply to a key. "unlimited" and null are no limit."""
    if "account_credits" in payg:
        key_left = None if payg.get("token_is_unlimited") is True else _limit(payg.get("token_remaining"))
        monthly = _left(payg, "token_monthly_limit_usd", "token_monthly_used_usd")
        return _least(required_balance(payg["account_credits"]), key_left, monthly)
    key_left = None if payg.get("is_unlimited") is True else required_balance(payg.get("remaining_usd"))
    return _least(key_left, _left(payg, "monthly_limit_usd", "monthly_used_usd"))


def _left(section: dict[str, Any], limit: str, used: str) -> int | None:
    most = _limit(section.get(limit))
    return most - amount_used(section.get(used)) if most else None


def _limit(value: object) -> int | None:
    return None if value in (None, "unlimited") else required_balance(value)


def _least(*amounts: int | None) -> int | None:
    return min((amount for amount in amounts if amount is not None), default=None)


async def _catalogue(api: Api) -> AsyncIterator[tuple[str, dict[str, Any]]]:
    offset = 0
    for _ in range(_MOST_PAGES):
        page = members(await api.get("/api/v2/models", limit=100, offset=offset), "data")
        for model in items(page, "models"):
            offset += 1
            yield as_text(model.get("model_id")), model
        if dig(page, "pagination", "has_more") is not True:
            return


def _context(model: dict[str, Any]) -> dict[str, Any]:
    return {"context_length": model.get("context_length")}


def _price(model: dict[str, Any], *, chat: bool) -> Cost | None:
    read, written = read_cost(model.get("input_price")), read_cost(model.get("output_price"))
    kind = as_text(model.get("charge_type")).lower()
    if "request" in kind:
        listed = [read_cost(row.get("price")) or 0 for row in items(model, "price_table")]
        return _flat(max(read or 0, written or 0, *listed) or None)
    if not (kind in _BY_TOKENS or "token" in kind) or read is None or (chat and written is None):
        return None
    context = (read_cost(model.get("context_length")) or 0) // ONE or None
    rates = TokenPrices.model_construct(input=read, output=(written or 0) if chat else 0, context=context)
    return Cost.model_construct(per_million_tokens=rates)


def _flat(amount: int | None) -> Cost | None:
    return None if amount is None else Cost.model_construct(per_call=amount)


def _table(prices: dict[str, Cost | None]) -> Cost:
    known = {name: price for name, price in prices.items() if name and price}
    return Cost.model_construct(by="model", unknown="refuse", prices=known)


def _row(model: Any, cost: Cost) -> Any:
    if not isinstance(model, str):
        return model
    spellings = model, model.removesuffix(":web"), model.removesuffix(":web").removeprefix("code:")
    return next((spelling for spelling in spellings if spelling in cost.prices), model)


def _used_cache(reply: Reply) -> bool:
    return any(("cache" in name and part) or dig(part, "cached_tokens") for name, part in reply.usage.items())


def _listed(values: list[Any]) -> list[Any]:
    return [item for value in values if value for item in (value if isinstance(value, list) else [value])]


def _compresses(request: Request) -> bool:
    header = request.header(b"x-context-compression").lower()
    options = [option for option in request.fields.all("compression") if option and option is not ANYTHING]
    return header not in (b"", b"off", b"false") or not all(map(_is_disabled, options))


def _is_disabled(option: object) -> bool:
    return isinstance(option, Members) and {value is False for name, value in option if name == "enabled"} == {True}

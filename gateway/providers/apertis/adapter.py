"""Apertis: what a call can cost, and when only its own record of the call can tell what it did cost."""

from typing import Any

from cachetools import LRUCache
from msgspec import structs

from gateway.billing import BalanceReading, Job, JobResult, Outcome
from gateway.documents import items, members
from gateway.money import USD, read_cost
from gateway.policy.costs import Cost
from gateway.policy.schema import Provider
from gateway.pricing.fields import ANY_ROW, Fields, as_text
from gateway.pricing.output_limits import most_answers
from gateway.pricing.quotes import Quote, with_extra
from gateway.pricing.token_counts import tokens_used
from gateway.pricing.tokens import Demand
from gateway.pricing.usage import cost_of_usage
from gateway.providers.apertis.balance import QUOTA, reading_of
from gateway.providers.apertis.compression import summarizers
from gateway.providers.apertis.prices import read_prices
from gateway.providers.api import Api, segment
from gateway.providers.calls import Call, PriceOf, PriceTable, Reply
from gateway.providers.generic import Generic, posted
from gateway.refusal import Refusal

_ERRORS = {
    401: ("authentication_error", "invalid_api_key"),
    402: ("billing_error", "quota_exceeded"),
    429: ("rate_limit_error", "rate_limit_exceeded"),
    503: ("server_error", "service_unavailable"),
}


class Apertis:
    field_names = ("model", "fallback_models", "compression")
    prices_differ_by_account = True
    job_polls: tuple[str, ...] = ()  # Callers may not look up records.
    job_reads_a_minute = 240
    jobs_end_in_seconds = True

    def __init__(self, settings: Provider) -> None:
        self._settings, self._generic = settings, Generic(settings)
        self._senders: LRUCache[int, set[int]] = LRUCache(20_000)  # Some of the calls that had each body.

    def _is_subscription(self, secret: str) -> bool:
        return secret.startswith(tuple(self._settings.subscription_keys))

    async def read_balance(self, api: Api) -> BalanceReading:
        document = await api.get("/v1/dashboard/billing/credits")
        return reading_of(document, subscription_key=self._is_subscription(api.secret))

    async def read_prices(self, api: Api) -> PriceTable:
        paid_by_plan = [name for name in self._settings.operations if not name.startswith("audio.")]
        return await read_prices(api, paid_by_plan if self._is_subscription(api.secret) else ())

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        fields = call.fields
        if not call.is_quote and call.checksum:
            # A call is quoted once for each unit, so its number tells a repeat from a second quote.
            self._senders[call.checksum] = {*list(self._senders.get(call.checksum, ()))[:2], call.number}
        named = fields.all("model")
        models = [*named, *_listed(fields.all("fallback_models"))]
        searches = any(as_text(model).endswith(":web") for model in models)
        quote = self._generic.quote_fields(
            call, self._priced_by(models, call, cost), cost, seconds, self._with_searches if searches else None
        )
        quote = structs.replace(quote, model=as_text(named[0]).removesuffix(":web") if len(named) == 1 else "")
        if call.operation == "chat" and quote.price.per_call and not self._is_subscription(call.secret):
            # A model that is priced by the request, as for images, may bill each answer.
            quote = structs.replace(quote, amount=quote.amount * most_answers(fields))
        if not (chosen := summarizers(call, cost)):
            return quote
        fields = self._priced_by(chosen, call, cost)
        return with_extra(quote, self._generic.quote_fields(call, fields, cost, seconds, self._generic.side_demand))

    def _priced_by(self, models: list[Any], call: Call, cost: Cost) -> Fields:
        on_quota = self._is_subscription(call.secret)
        return call.fields.having("model", [_row(model, cost, on_quota) for model in models]).having("spec", [ANY_ROW])

    def _with_searches(self, call: Call) -> Demand:
        return structs.replace(self._generic.demand(call), has_unseen_input=True)

    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        actual, applied = reply.header(b"x-actual-model"), reply.header(b"x-compression-applied").lower()
        answered = actual or quote.model
        summarized = applied == "true" or (quote.extra is not None and applied != "false")
        unforeseen = summarized or (actual and actual not in quote.choices)
        unforeseen = unforeseen or (quote.extra is None and quote.amount > (quote.price.per_call or quote.amount))
        cost = None if unforeseen else cost_of_usage(quote, reply.usage, model=answered)
        used = tokens_used(reply.usage, writes=True)
        # An empty answer is free, and so is an exact repeat that the response cache answers.
        is_repeat = len(self._senders.get(call.checksum, ())) > 1
        may_be_free = is_repeat or (used[1] == 0 if used else call.operation == "chat")
        unclear = cost is None or _has_other_rates(reply) or (quote.basis != "" and answered not in quote.choices)
        # Dollars may have stood in for a subscription's quota, some of which may have been left after all.
        unclear = unit == USD and (unclear or self._is_subscription(call.secret))
        return posted(cost, _record_of(reply, unit) if unclear or (may_be_free and cost != 0) else None)

    def failure(self, reply: Reply, unit: str) -> Outcome:
        outcome = self._generic.failure(reply, unit)
        return structs.replace(outcome, job=_record_of(reply, unit)) if outcome.kind == "uncertain" else outcome

    def jobs_ended(self, call: Call, reply: Reply, job: Job) -> list[JobResult]:
        return []

    async def read_job(self, api: Api, job: Job) -> list[JobResult]:
        record = members(await api.get(f"/v1/requests/{segment(job.ref)}"), "data")
        entries = items(record, "entries")
        if entries and all(as_text(entry.get("billing_reason")).startswith("free_") for entry in entries):
            return [JobResult(job, cost=0)]
        # The record gives no amount of quota, and none in dollars for a call that was split between the two.
        if job.detail == QUOTA or any(entry.get("billed_to") == "subscription_and_credits" for entry in entries):
            return [JobResult(job)]
        return [JobResult(job, cost=read_cost(record.get("total_charged_usd")))]

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        fallback = "server_error" if refusal.status >= 500 else "invalid_request_error"
        kind, code = _ERRORS.get(refusal.status, (fallback, refusal.reason))
        if refusal.reason == "account_balance":
            code = "insufficient_balance"
        elif refusal.details.get("missing"):
            code = "missing_api_key"
        error = {"message": refusal.message, "type": kind, "code": code, "details": refusal.details}
        return refusal.status, {"type": "error", "error": error} if call.path.startswith("/v1/messages") else {
            "error": error
        }


def _record_of(reply: Reply, unit: str) -> Job | None:
    ref = as_text(reply.header(b"x-apertis-request-id"))
    return Job("request", ref, QUOTA if unit == QUOTA else "") if ref else None


def _row(model: Any, cost: Cost, on_quota: bool) -> Any:
    if not isinstance(model, str) or model in cost.prices:
        return model
    if (model := model.removesuffix(":web")) in cost.prices or model.removeprefix("code:") not in cost.prices:
        return model
    # A `code:` model may have a multiplier of its own.
    return ANY_ROW if on_quota else model.removeprefix("code:")


def _has_other_rates(reply: Reply) -> bool:
    """Whether the call used a cache, audio or extra iterations, for which no rates are published."""
    details = [item for part in reply.usage.values() if isinstance(part, dict) for item in part.items()]
    counts = [*reply.usage.items(), *details]
    return any(count and not isinstance(count, dict) and _is_other(name) for name, count in counts)


def _is_other(name: str) -> bool:
    return "cache" in name or "audio" in name or name == "iterations"


def _listed(values: list[Any]) -> list[Any]:
    return [item for value in values if value for item in (value if isinstance(value, list) else [value])]

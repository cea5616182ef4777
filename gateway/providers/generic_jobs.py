"""Jobs that need no code of a provider's own: those that a policy describes, and background responses."""

from typing import Any

from gateway.billing import Job, JobResult, Outcome
from gateway.documents import field_text
from gateway.money import LARGEST_COST, ONE, divide_up, read_cost
from gateway.policy.operations import Operation
from gateway.policy.schema import Provider
from gateway.pricing.fields import as_text
from gateway.pricing.quotes import Quote
from gateway.pricing.rates import cost_at, rate_card, scaled, tier_name
from gateway.pricing.reply_details import Details, details_in, usage_in
from gateway.pricing.token_counts import counts_in
from gateway.pricing.usage import billed_tier, reply_field
from gateway.providers.api import Api, by_id, segment
from gateway.providers.calls import Call, Reply

_RESPONSE_POLLS = (("responses", "{}"), ("responses", "{}", "cancel"))
_UNFINISHED = ("queued", "in_progress")
_FINISHED = ("completed", "incomplete", "failed", "cancelled")


class GenericJobs:
    job_reads_a_minute = 120
    jobs_end_in_seconds = False

    def __init__(self, settings: Provider) -> None:
        self._settings = settings
        self._polled_at = {
            name: settings.operation_at(operation.job.poll)
            for name, operation in settings.operations.items()
            if operation.job
        }
        self.job_polls = (
            *self._polled_at.values(),
            *(
                name
                for name, operation in settings.operations.items()
                if any(route.shape[-len(ending) :] == ending for route in operation.route for ending in _RESPONSE_POLLS)
            ),
        )

    def jobs_ended(self, call: Call, reply: Reply, job: Job) -> list[JobResult]:
        if job.rates:
            return _response_ended(job, reply.usage, reply.details)
        return self._ended(job, reply.document) if self._polled_at.get(job.kind) == call.operation else []

    async def read_job(self, api: Api, job: Job) -> list[JobResult]:
        if job.rates:
            document = await api.get(f"{job.kind}/{segment(job.ref)}")
            return _response_ended(job, usage_in(document), details_in(document))
        operation = self._settings.operations.get(job.kind)
        return self._ended(job, await by_id(api, operation.job.poll, job.ref)) if operation and operation.job else []

    def _ended(self, job: Job, document: Any) -> list[JobResult]:
        operation = self._settings.operations[job.kind]
        assert operation.job is not None
        status = field_text(document, operation.job.status)
        if status not in operation.job.done:
            return [JobResult(job, failed=True)] if status in operation.job.failed else []
        cost = read_cost(reply_field(document, {}, operation.cost_field)) if operation.cost_field else None
        if cost is None and job.detail and (used := read_cost(reply_field(document, {}, job.detail))) is not None:
            cost = min(job.prices["per_call"] + divide_up(job.prices["rate"] * used, ONE), LARGEST_COST)
        return [JobResult(job, cost=job.prices.get("submitted") if cost is None else cost)]


def job_outcome(call: Call, operation: Operation, quote: Quote, reply: Reply, cost: int | None) -> Outcome:
    """An open job stays charged at its hold, as a cost that is told before its end may yet rise."""
    assert operation.job is not None
    ref, status = (
        as_text(reply_field(reply.document, {}, operation.job.id)),
        field_text(reply.document, operation.job.status),
    )
    if status in operation.job.failed:
        return Outcome("void", "the job failed at once")
    if status in operation.job.done or not ref:
        return Outcome("post", "" if ref else "the reply names no job", cost, estimated=cost is None)
    prices = {"per_call": quote.price.per_call or 0, "rate": quote.price.rate or 0} | (
        {"submitted": cost} if cost else {}
    )
    return Outcome("post", job=Job(call.operation, ref, quote.price.used or "", prices), estimated=cost != quote.amount)


def background_job(call: Call, quote: Quote, reply: Reply) -> Job | None:
    """A response that is still being made shows its usage only in a later poll."""
    demand, rates, details = quote.demand, quote.price.per_million_tokens, reply.details
    if not (demand and rates and details.id and details.status in _UNFINISHED and call.path.endswith("/responses")):
        return None
    card = {tier: scaled(steps, demand.percent) for tier, steps in rate_card(rates, demand.vendor).items()}
    fixed = quote.price.per_call or 0
    return Job(
        call.path, details.id, billed_tier(demand, details), {"per_call": fixed + quote.charged_on_top}, rates=card
    )


def _response_ended(job: Job, usage: dict[str, Any], details: Details) -> list[JobResult]:
    if details.status not in _FINISHED:
        return []
    if (counts := counts_in(usage)) is None:
        return [JobResult(job)]
    tier = job.detail if details.tier in ("", "auto") else tier_name(details.tier)
    cost = job.prices["per_call"] + cost_at(job.rates, tier, counts | details.searches)
    return [JobResult(job, cost=min(cost, LARGEST_COST), tokens=sum(counts.values()))]

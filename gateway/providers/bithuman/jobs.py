"""bitHuman's generation jobs, which are charged at submit and refunded if they fail."""

from typing import Any

from msgspec import structs

from gateway.billing import Job, JobResult, Outcome
from gateway.documents import dig, members
from gateway.money import ONE, read_cost
from gateway.pricing.fields import as_text
from gateway.pricing.quotes import Quote
from gateway.providers.api import Api, segment
from gateway.providers.bithuman.prices import FAMILIES
from gateway.providers.bithuman.usage import read_usage
from gateway.providers.calls import Call, Reply
from gateway.providers.generic import Generic, posted

_STATUS_ROUTES = {
    "agent": "/v1/agent/status/",
    "model": "/v1/agent/status/",
    "dynamics": "/v1/dynamics/",
    "video": "/v1/video/",
}
_POLLED_KINDS = {"agent.status": "agent", "dynamics.get": "dynamics", "video.status": "video"}


class Jobs:
    job_polls = tuple(_POLLED_KINDS)
    job_reads_a_minute = 20
    jobs_end_in_seconds = False
    _generic: Generic

    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        answer = members(reply.document)
        job = _submitted(call, quote, answer)
        status = answer.get("status")
        if job is None:
            return self._generic.outcome(call, quote, reply, unit)
        if status == "failed":
            return Outcome("void", "the job failed at once")
        cost = read_cost(answer.get("credits_charged" if job.kind == "video" else "credits"))
        if job.kind == "video":
            return posted(cost) if status == "completed" else posted(None, job if job.ref else None)
        if job.kind == "model" and status == "ready":
            return posted(cost or 0)  # Only a free add is ready at once, as when the agent has that model already.
        if job.kind != "model" or cost is None:
            cost = quote.amount if len({price.per_call for price in quote.choices.values()}) == 1 else None
        return posted(cost, job if job.ref and status != "ready" and cost != 0 else None)

    def jobs_ended(self, call: Call, reply: Reply, job: Job) -> list[JobResult]:
        ended = _ended(_POLLED_KINDS[call.operation], call.ids[0], reply.document)
        return [end for end in ended if end.failed or not _made_either(end)]

    async def read_job(self, api: Api, job: Job) -> list[JobResult]:
        document = await api.get(_STATUS_ROUTES[job.kind] + segment(job.ref))
        ended = _ended(job.kind, job.ref, document)
        if job.prices and ended and _made_either(ended[-1]):
            made = as_text(dig(await api.get(f"/v1/agent/{segment(job.ref)}"), "data", "model"))
            ended[-1] = structs.replace(ended[-1], models=(made,) if made in job.prices else ended[-1].models)
        if job.kind == "dynamics" and not ended and dig(document, "data", "status") == "ready":
            # Ready with nothing made may be a failure, which only a refund in the history can show.
            charges = await read_usage(api, job.since, job.since + 86400)
            own = [charge for charge in charges if (charge.operation, charge.ref) == ("dynamics.generate", job.ref)]
            if own and own[0].amount < 0:
                return [JobResult(job, failed=True)]
        return ended


def _made_either(end: JobResult) -> bool:
    """Whether only the agent's record can tell which of the models that it has was the one generated."""
    return "expression-2" in end.models and any(model.startswith("essence-2") for model in end.models)


def _submitted(call: Call, quote: Quote, answer: dict[str, Any]) -> Job | None:
    agent = as_text(answer.get("agent_id"))
    match call.operation:
        case "agent.generate":
            undecided = quote.choices if len(quote.choices) > 1 else {}
            return Job("agent", agent, prices={row: price.per_call or 0 for row, price in undecided.items()})
        case "dynamics.generate":
            return Job("dynamics", agent)
        case "agent.add_model":
            # A request that could mean several models names none, so that no other model's failure refunds it.
            asked = quote.basis.replace(" v", "-") if len(quote.choices) == 1 else ""
            model = as_text(answer.get("model"))
            model = asked if not model or model in FAMILIES else model
            return Job("model", agent or as_text(call.ids[0]), model)
        case "video.generate":
            return Job("video", as_text(answer.get("job_id")))
    return None


def _ended(kind: str, ref: str, document: Any) -> list[JobResult]:
    data = members(document, "data")
    status = dig(document, "status") if kind == "video" else data.get("status")
    if kind in ("agent", "model"):
        return _agent_ended(ref, data)
    if status == "failed":
        return [JobResult(Job(kind, ref), failed=True)]
    if kind == "video" and status == "completed":
        return [JobResult(Job(kind, ref), cost=read_cost(dig(document, "credits_charged")))]
    if (
        kind == "dynamics"
        and (data.get("url") or members(data, "gestures"))
        and status not in ("generating", "processing")
    ):
        return [JobResult(Job(kind, ref))]
    return []


def _agent_ended(ref: str, data: dict[str, Any]) -> list[JobResult]:
    listed = data.get("supported_models")
    supported = [as_text(model) for model in listed] if isinstance(listed, list) else []
    states = dict.fromkeys(supported, "ready") | {
        as_text(model): dig(state, "state") for model, state in members(data, "model_status").items()
    }
    ended = [
        JobResult(Job("model", ref, model), failed=state == "failed")
        for model, state in states.items()
        if state in ("ready", "failed")
    ]
    status = data.get("status")
    # `completed`, and `success` short of full progress, are mere steps.
    if status in ("ready", "failed") or (status == "success" and read_cost(data.get("progress")) == ONE):
        made = as_text(data.get("model"))
        models = (made,) if made and made not in (*FAMILIES, "auto") else tuple(supported)
        ended.append(JobResult(Job("agent", ref), failed=status == "failed", models=models))
    return ended

"""The routes that submit and follow jobs: agents, added models, dynamics and videos."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal

from cachetools import LRUCache
from starlette.responses import Response

from gateway.sandbox.bithuman.billing import Billing, pagination
from gateway.sandbox.bithuman.free import FILE_HOST
from gateway.sandbox.bithuman.jobs import Job, Jobs
from gateway.sandbox.bithuman.settings import full_model_name
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused, json_reply
from gateway.sandbox.core.routing import Handler, Routes

RECORDS_KEPT = 10_000
VIDEO_MINUTES_HELD = 2
LONGEST_WAIT = 90
# The last two look like endings but are mere steps, which is a trap for whoever polls.
AGENT_STEPS = ("processing", "generating", "success", "completed")


@dataclass(slots=True)
class Agent:
    code: str
    generation: Job | None = None  # None for an agent that is taken to have existed all along
    dynamics: Job | None = None
    models: dict[str, Job] = field(default_factory=dict)

    @property
    def supported_models(self) -> list[str]:
        return [model for model, job in self.models.items() if job.state == "ready"]

    def view(self, now: float) -> Json:
        job = self.generation
        status: str = job.state if job else "ready"
        progress = 1.0 if status == "ready" else 0.0
        if job and status == "processing":
            progress = min(max(now - job.started, 0) / job.seconds, 0.99) if job.seconds else 0.0
            status = AGENT_STEPS[int(progress * len(AGENT_STEPS))]
        # The model being generated stays hidden until the end, because `auto` is decided late.
        shown = {model: each for model, each in self.models.items() if each is not job or each.state == "ready"}
        return {
            "agent_id": self.code,
            "code": self.code,
            "status": status,
            "progress": round(progress, 2),
            "supported_models": self.supported_models,
            "model_status": {model: {"state": each.state} for model, each in shown.items()},
            "error_message": "Generation failed" if status == "failed" else None,
        }


class Generation:
    def __init__(self, billing: Billing, jobs: Jobs) -> None:
        self._account, self._settings, self._jobs = billing.account, billing.settings, jobs
        self._agents: LRUCache[str, Agent] = LRUCache(RECORDS_KEPT)
        self._videos: LRUCache[str, tuple[Job, float]] = LRUCache(RECORDS_KEPT)
        self._first_replies: LRUCache[tuple[str, str], Json] = LRUCache(RECORDS_KEPT)

    def routes(self) -> Routes:
        return {
            "POST /v1/agent/generate": self._idempotent(self._generate_agent),
            "GET /v1/agent/status/{code}": self._agent_status,
            "GET /v1/agent/{code}": self._read_agent,
            "DELETE /v1/agent/{code}": self._delete_agent,
            "GET /v1/agents": self._list_agents,
            "POST /v1/agent/{code}/models": self._add_model,
            "POST /v1/dynamics/generate": self._idempotent(self._generate_dynamics),
            "GET /v1/dynamics/{code}": self._dynamics_status,
            "POST /v1/video/generate": self._idempotent(self._generate_video),
            "GET /v1/video/{id}": lambda call: self._video_status(call.params["id"]),
        }

    def _idempotent(self, submit: Callable[[Call], Json]) -> Handler:
        def submit_once(call: Call) -> Response | Json:
            if not (key := call.header("idempotency-key")):
                return submit(call)
            if first := self._first_replies.get((call.record.path, key)):
                return json_reply(first, headers={"Idempotency-Replayed": "true"})
            reply = self._first_replies[call.record.path, key] = submit(call)
            return reply

        return submit_once

    def _agent(self, code: str) -> Agent:
        """Any code names an agent of this account, so that a test need not generate one first."""
        return self._agents.setdefault(code, Agent(code))

    def _unused_code(self) -> str:
        while (code := self._account.new_id("A")) in self._agents:
            pass
        return code

    def _generate_agent(self, call: Call) -> Json:
        name = call.text("model") or "essence-1"
        model = self._settings.auto_model if name == "auto" else full_model_name(name, call.text("version"))
        code = call.text("agent_id") or self._unused_code()
        job = self._jobs.submit("agent", code, code, model, self._settings.price("agent", model))
        self._agents[code] = Agent(code, job, models={model: job})
        return {"success": True, "message": "Agent generation started", "agent_id": code, "status": "processing"}

    def _agent_status(self, call: Call) -> Json:
        if call.params["code"] not in self._agents:
            raise Refused(404, "No such agent")
        return self._read_agent(call)

    def _read_agent(self, call: Call) -> Json:
        code = call.params["code"]
        return {"success": True, "data": self._agents.get(code, Agent(code)).view(self._account.now)}

    def _delete_agent(self, call: Call) -> Json:
        self._agents.pop(call.params["code"], None)
        return {"success": True, "agent_code": call.params["code"], "deleted": True}

    def _list_agents(self, call: Call) -> Json:
        page = call.page(default_limit=20, max_limit=100)
        agents = [self._agents[code].view(self._account.now) for code in list(self._agents)[page]]
        return {"success": True, "data": agents, "pagination": pagination(page, len(self._agents))}

    def _add_model(self, call: Call) -> Json:
        model = full_model_name(call.required("model"), call.text("version"))
        agent = self._agent(call.params["code"])
        price = Decimal(0)
        if model not in agent.models or agent.models[model].state == "failed":
            price = price if model == "expression-1" else self._settings.price("agent", model)
            agent.models[model] = self._jobs.submit("model", agent.code, agent.code, model, price)
        return {
            "success": True,
            "agent_id": agent.code,
            "model": model,
            "status": agent.models[model].state,
            "credits": price,
            "supported_models": agent.supported_models,
        }

    def _generate_dynamics(self, call: Call) -> Json:
        code = call.required("agent_id")
        job = self._jobs.submit("dynamics", code, code, None, self._settings.price("dynamics"))
        self._agent(code).dynamics = job
        return {"success": True, "message": "Dynamics generation started", "agent_id": code, "status": "processing"}

    def _dynamics_status(self, call: Call) -> Json:
        code = call.params["code"]
        job = self._agents.get(code, Agent(code)).dynamics
        state = job.state if job else None
        # As at bitHuman, the status is "ready" even when nothing was made. Only the URL tells.
        status = "generating" if state == "processing" else "ready"
        url = f"{FILE_HOST}/dynamics.mp4" if state == "ready" else None
        return {"success": True, "data": {"agent_id": code, "status": status, "url": url, "gestures": {}}}

    def _generate_video(self, call: Call) -> Json:
        model, agent_code = full_model_name(call.required("model")), call.text("agent_code")
        rate, length = self._settings.price("video", model), self._settings.video_seconds
        held, final_price = rate * VIDEO_MINUTES_HELD, rate * math.ceil(length / 60)
        job = self._jobs.submit("video", self._account.new_id("vid_"), agent_code, model, held, final_price)
        self._videos[job.id] = job, length
        if call.fields.get("wait") in (True, "true") and job.seconds <= LONGEST_WAIT:
            self._jobs.finish(job, failed=self._settings.job_outcome == "failed")
        return self._video_status(job.id)

    def _video_status(self, job_id: str) -> Json:
        if job_id not in self._videos:
            raise Refused(404, "No such video")
        job, length = self._videos[job_id]
        status = {"success": True, "job_id": job.id, "model": job.model, "status": job.state}
        if job.state == "failed":
            return status | {"error": {"message": "Generation failed"}}
        if job.state == "ready":
            video = {"video_url": f"{FILE_HOST}/{job.id}.mp4", "duration_seconds": length}
            return status | video | {"status": "completed", "credits_charged": job.charged}
        return status

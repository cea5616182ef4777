"""Agents: generating them, adding models to them, and reading their records."""

from dataclasses import dataclass, field

from cachetools import LRUCache

from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.bithuman.idempotency import Idempotency
from gateway.sandbox.bithuman.jobs import Job, Jobs
from gateway.sandbox.bithuman.models import job_model_name
from gateway.sandbox.bithuman.plans import PLANS
from gateway.sandbox.bithuman.usage import pagination
from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

AGENTS_KEPT = 10_000
ESSENCE_2_CREATIONS_AT_ONCE = 2
# The last two look like endings but are mere steps, which is a trap for whoever polls.
STEPS = ("processing", "generating", "success", "completed")


@dataclass(slots=True)
class Agent:
    code: str
    generation: Job | None = None  # None for an agent that is taken to have existed all along
    is_auto: bool = False
    added: list[Job] = field(default_factory=list)

    @property
    def state(self) -> str:
        return self.generation.state if self.generation else "ready"


class Agents:
    def __init__(self, billing: Billing, jobs: Jobs, idempotency: Idempotency) -> None:
        self._account, self._settings = billing.account, billing.settings
        self._jobs, self._idempotency = jobs, idempotency
        self._agents: LRUCache[str, Agent] = LRUCache(AGENTS_KEPT)

    def routes(self) -> Routes:
        return {
            "POST /v1/agent/generate": self._idempotency.once(self._generate),
            "GET /v1/agent/status/{code}": self._read_status,
            "GET /v1/agent/{code}": self._read,
            "DELETE /v1/agent/{code}": self._delete,
            "GET /v1/agents": self._list,
            "POST /v1/agent/{code}/models": self._add_model,
        }

    def adopt(self, code: str) -> Agent:
        """Any code names an agent of this account, so that a test need not generate one first."""
        return self._agents.setdefault(code, Agent(code))

    def supported_models(self, code: str) -> list[str]:
        return self._supported(self._agents.get(code, Agent(code)))

    def _generate(self, call: Call) -> Json:
        self._settings.check_encoding(call)
        is_auto = call.text("model") == "auto"
        model = self._settings.auto_model if is_auto else self._model(call.text("model"), call)
        self._check_agent_limit(call.text("agent_id"))
        code = call.text("agent_id") or self._unused_code()
        running = self._jobs.count_running("agent", model) if self._settings.plan and model == "essence-2" else 0
        too_many = running >= ESSENCE_2_CREATIONS_AT_ONCE
        job = self._jobs.submit("agent", code, code, model, ZERO if too_many else self._settings.price("agent", model))
        if too_many:
            self._jobs.finish(job, failed=True)
        self._agents[code] = Agent(code, job, is_auto)
        return {"success": True, "message": "Agent generation started", "agent_id": code, "status": "processing"}

    def _add_model(self, call: Call) -> Json:
        self._settings.check_encoding(call)
        model, code = self._model(call.required("model"), call), call.params["code"]
        price, status = ZERO, "ready"
        if model not in self.supported_models(code):
            is_free = model == "expression-1"
            price = ZERO if is_free else self._settings.price("agent", model)
            job = self._jobs.submit("model", code, code, model, price)
            self.adopt(code).added.append(job)
            if is_free:
                self._jobs.finish(job, failed=False)
            status = job.state
        supported = self._supported(self.adopt(code))
        reply = {"success": True, "agent_id": code, "model": model, "status": status, "supported_models": supported}
        return reply if self._settings.revision == "autumn" else reply | {"credits": price}

    def _read_status(self, call: Call) -> Json:
        if call.params["code"] not in self._agents:
            raise Refused(404, "No such agent")
        return {"success": True, "data": self._status(self._agents[call.params["code"]])}

    def _read(self, call: Call) -> Json:
        code = call.params["code"]
        return {"success": True, "data": self._record(self._agents.get(code, Agent(code)))}

    def _delete(self, call: Call) -> Json:
        self._agents.pop(call.params["code"], None)
        return {"success": True, "agent_code": call.params["code"], "deleted": True}

    def _list(self, call: Call) -> Json:
        page, wanted = call.page(default_limit=20, max_limit=100), call.query.get("status")
        agents = [each for each in list(self._agents.values()) if not wanted or self._status(each)["status"] == wanted]
        records = [self._record(agent) for agent in agents[page]]
        return {"success": True, "data": records, "pagination": pagination(page, len(agents))}

    def _model(self, name: str | None, call: Call) -> str:
        model = job_model_name(name, call.text("version"), self._account.now)
        self._settings.check_offered("agent", model)
        return model

    def _check_agent_limit(self, regenerated: str | None) -> None:
        if plan := PLANS.get(self._settings.plan):
            owned = {agent.code for agent in list(self._agents.values()) if agent.state != "failed"}
            if regenerated not in owned and len(owned) >= plan.agents:
                raise Refused(403, f"The plan allows {plan.agents} agents", "AGENT_LIMIT_REACHED")

    def _unused_code(self) -> str:
        while (code := self._account.new_id("A")) in self._agents:
            pass
        return code

    def _model_states(self, agent: Agent) -> dict[str, str]:
        states: dict[str, str] = {}
        if agent.generation is None:
            states = dict.fromkeys(self._settings.existing_models, "ready")
        elif agent.state == "ready":
            states = {str(agent.generation.model): "ready"}
        for job in agent.added:
            # A model can be added twice at once. It has failed only when both jobs have.
            if states.get(str(job.model), "failed") == "failed" or job.state == "ready":
                states[str(job.model)] = job.state
        return states

    def _supported(self, agent: Agent) -> list[str]:
        models = [model for model, state in self._model_states(agent).items() if state == "ready"]
        extras = self._settings.essence_2_extras
        if extras is None:
            extras = ["essence-2f", "essence-2-legacy"] if self._settings.revision == "autumn" else ["essence-2-max"]
        return list(dict.fromkeys(models + extras)) if "essence-2" in models else models

    def _status(self, agent: Agent) -> Json:
        job, status, progress = agent.generation, agent.state, 0.0
        if status == "ready":
            status, progress = "ready" if agent.added else self._settings.agent_ends_as, 1.0
        elif job and status == "processing":
            progress = min(max(self._account.now - job.started, 0) / job.seconds, 0.99) if job.seconds else 0.0
            status = STEPS[int(progress * len(STEPS))]
        view: Json = {
            "agent_id": agent.code,
            "status": status,
            "progress": round(progress, 2),
            "supported_models": self._supported(agent),
            "error_message": "Generation failed" if status == "failed" else None,
        }
        if self._settings.revision == "autumn":
            view["model_status"] = {model: {"state": state} for model, state in self._model_states(agent).items()}
        return view

    def _record(self, agent: Agent) -> Json:
        model = agent.generation.model if agent.generation else next(iter(self._settings.existing_models), None)
        # bitHuman does not say when `auto` is decided, so its choice stays hidden until the end.
        is_hidden = agent.is_auto and agent.state != "ready"
        return self._status(agent) | {"code": agent.code, "model": None if is_hidden else model}

"""Dynamics: the gesture clips of an agent."""

from cachetools import LRUCache

from gateway.sandbox.bithuman.agents import AGENTS_KEPT, Agents
from gateway.sandbox.bithuman.files import FILE_HOST
from gateway.sandbox.bithuman.idempotency import Idempotency
from gateway.sandbox.bithuman.jobs import Job, Jobs
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes

GESTURES = ("mini_wave_hello", "nod")


class Dynamics:
    def __init__(self, settings: BithumanSettings, jobs: Jobs, agents: Agents, idempotency: Idempotency) -> None:
        self._settings, self._jobs, self._agents, self._idempotency = settings, jobs, agents, idempotency
        self._newest: LRUCache[str, Job] = LRUCache(AGENTS_KEPT)

    def routes(self) -> Routes:
        return {
            "POST /v1/dynamics/generate": self._idempotency.once(self._generate),
            "GET /v1/dynamics/{code}": self._status,
            "PUT /v1/dynamics/{code}": lambda call: {"success": True, "agent_id": call.params["code"]},
        }

    def _generate(self, call: Call) -> Json:
        self._settings.check_encoding(call)
        code = call.required("agent_id")
        self._newest[code] = self._jobs.submit("dynamics", code, code, None, self._settings.price("dynamics"))
        self._agents.adopt(code)
        return {"success": True, "message": "Dynamics generation started", "agent_id": code, "status": "processing"}

    def _status(self, call: Call) -> Json:
        code = call.params["code"]
        state = job.state if (job := self._newest.get(code)) else ""
        # The status can be "ready" when nothing was made. Only the URL and the gestures tell.
        status = {"processing": "generating", "failed": self._settings.dynamics_fail_as}.get(state, "ready")
        data: Json = {"agent_id": code, "status": status, "url": None, "gestures": {}}
        if state == "ready":
            data["url"] = f"{FILE_HOST}/dynamics.mp4"
            data["gestures"] = {name: f"{FILE_HOST}/{name}.mp4" for name in GESTURES}
        return {"success": True, "data": data}

"""Talking videos, which are charged for two minutes at submit and settled at their real length."""

import math

from cachetools import LRUCache

from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.bithuman.files import FILE_HOST
from gateway.sandbox.bithuman.idempotency import Idempotency
from gateway.sandbox.bithuman.jobs import Job, Jobs
from gateway.sandbox.bithuman.models import job_model_name
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

VIDEOS_KEPT = 10_000
MINUTES_HELD = 2
LONGEST_WAIT = 90


class Videos:
    def __init__(self, billing: Billing, jobs: Jobs, idempotency: Idempotency) -> None:
        self._account, self._settings = billing.account, billing.settings
        self._jobs, self._idempotency = jobs, idempotency
        self._videos: LRUCache[str, tuple[Job, float]] = LRUCache(VIDEOS_KEPT)

    def routes(self) -> Routes:
        return {
            "POST /v1/video/generate": self._idempotency.once(self._generate),
            "GET /v1/video/{id}": lambda call: self._status(call.params["id"]),
        }

    def _generate(self, call: Call) -> Json:
        if not call.header("content-type").lower().startswith("multipart/"):
            self._settings.check_encoding(call)
        model = job_model_name(call.required("model"), None, self._account.now)
        self._settings.check_offered("video", model)
        rate, length = self._settings.price("video", model), self._settings.video_seconds
        held, final_price = rate * MINUTES_HELD, rate * max(math.ceil(length / 60), 1)
        job = self._jobs.submit(
            "video", self._account.new_id("vid_"), call.text("agent_code"), model, held, final_price
        )
        self._videos[job.id] = job, length
        if call.fields.get("wait") in (True, "true") and job.seconds <= LONGEST_WAIT:
            self._jobs.finish(job, failed=self._settings.job_outcome == "failed")
        return self._status(job.id)

    def _status(self, job_id: str) -> Json:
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

"""Background work: charged at submit, refunded if it fails."""

from collections import deque
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.replies import Json

JOBS_LISTED = 1000
Kind = Literal["agent", "model", "dynamics", "video"]


@dataclass(eq=False, slots=True)
class Job:
    kind: Kind
    id: str
    agent_code: str | None
    model: str | None
    charged: Decimal
    final_price: Decimal
    started: float
    seconds: float
    state: Literal["processing", "ready", "failed"] = "processing"

    @property
    def pricing_code(self) -> str:
        # bitHuman names only its sessions' codes, so these do not share their `usage_` prefix.
        return f"{self.kind}_generation"

    def summary(self) -> Json:
        return {"id": self.id, "kind": self.kind, "model": self.model, "state": self.state, "credits": self.charged}


class Jobs:
    def __init__(self, billing: Billing) -> None:
        self.recent: deque[Job] = deque(maxlen=JOBS_LISTED)
        self._billing = billing
        self._running: dict[Job, None] = {}  # an ordered set

    def submit(
        self,
        kind: Kind,
        job_id: str,
        agent_code: str | None,
        model: str | None,
        price: Decimal,
        final_price: Decimal | None = None,
    ) -> Job:
        account, settings = self._billing.account, self._billing.settings
        if price:
            self._billing.require(price)
        final_price = price if final_price is None else final_price
        job = Job(kind, job_id, agent_code, model, price, final_price, account.now, settings.job_seconds)
        self._billing.charge(price, job.pricing_code, agent_code)
        self._running[job] = None
        self.recent.append(job)
        failed = settings.job_outcome == "failed"
        account.after(job.seconds, lambda: self.finish(job, failed=failed))
        return job

    def count_running(self, kind: Kind, model: str) -> int:
        return sum(job.kind == kind and job.model == model for job in self._running)

    def newest_running(self, job_id: str) -> Job:
        for job in reversed(self._running):
            if job.id == job_id:
                return job
        raise ValueError(f"no running job has the id {job_id!r}")

    def finish(self, job: Job, *, failed: bool) -> None:
        if job.state != "processing":
            return
        del self._running[job]
        owed = ZERO if failed else job.final_price
        self._billing.charge(max(owed - job.charged, ZERO), job.pricing_code, job.agent_code)
        if owed < job.charged or job.kind == "video":
            self._billing.refund(max(job.charged - owed, ZERO), job.pricing_code, job.agent_code)
        job.charged, job.state = owed, "failed" if failed else "ready"

"""A provider reduced to its money. It shares nothing with the gateway or the sandbox."""

import asyncio
import math
from dataclasses import dataclass
from datetime import UTC, datetime

import httpx

PRICES = {"essence-1": 250, "essence-2": 500}
A_SECOND = 5


@dataclass
class Job:
    cost: int
    at: float
    fails_at: float = math.inf
    told_at: float = math.inf  # when the gateway first heard of the failure

    def billed(self, time):
        return self.cost if self.at <= time < self.fails_at else 0


@dataclass
class Session:
    at: float
    ends_at: float

    def billed(self, time, since=0):
        return A_SECOND * max(0, min(time, self.ends_at) - max(self.at, since))


class Provider(httpx.AsyncBaseTransport):
    def __init__(self, clock, random, lag):
        self._clock, self._random, self.lag = clock, random, lag
        self.deposits = [(0, random.choice([1000, 6000, 40_000]))]
        self.jobs = {}
        self.sessions = {}

    def billed(self, time):
        return sum(item.billed(time) for group in (self.jobs, self.sessions) for item in group.values())

    def balance(self, time):
        return sum(amount for at, amount in self.deposits if at <= time) - self.billed(time)

    async def handle_async_request(self, request):
        answer = self._answer(request.url.path.split("/")[1:], request.url.params.get("window"), self._clock.now())
        await asyncio.sleep(self._random.uniform(0, 0.05))
        return httpx.Response(404) if answer is None else httpx.Response(200, json=answer)

    def _answer(self, path, window, now):
        match path:
            case ["v2", "credit-summaries"]:
                return {"data": {"user_id": "u", "balance": round(self.balance(now - self.lag), 6)}}
            case ["v1", "agent", "status", id]:
                job = self.jobs[id]
                if job.fails_at <= now:
                    job.told_at = min(job.told_at, now)
                    return {"data": {"status": "failed"}}
                return {"data": {"status": "ready" if job.fails_at == math.inf else "processing"}}
            case ["v2", "u", "runtime-sessions"]:
                rows = [self._session(id, now) for id in self.sessions]
                return {"data": {"sessions": [row for row in rows if (row["status"] == "live") == (window == "live")]}}
            case ["v1", "runtime-sessions", id]:
                return self._session(id, now)
            case ["v1", "runtime-sessions", id, "end"] | ["v2", "u", "runtime-sessions", id, "terminate"]:
                session = self.sessions[id := id.removeprefix("row-")]
                session.ends_at = min(session.ends_at, now)
                return self._session(id, now)
        return None

    def _session(self, id, now):
        session = self.sessions[id]
        return {
            "id": f"row-{id}",
            "room_name": id,
            "agent_code": "A",
            "billing_type": "usage_essence_2_model_cloud",
            "started": datetime.fromtimestamp(session.at, UTC).isoformat(),
            "status": "live" if now < session.ends_at else "ended",
            "credits": round(session.billed(now), 6),
        }

"""The stand-ins, slowed so that kills land on calls in flight. Each notes what it billed for each hold."""

import asyncio
import random
import time
from dataclasses import dataclass

from starlette.datastructures import Headers
from starlette.responses import Response

from gateway.money import ONE
from gateway.sandbox import create_sandbox
from gateway.sandbox.core.account import Session
from tests.soak.plan import BALANCE, JOB_COST, SESSION_RATE
from tests.support.rig import GENERATE

START_SESSION = "/v1/runtime-tokens/request"
CHAT = "/v1/chat/completions"
FAULTS = [{"status": 400}, {"status": 503}, {"status": 500, "charge": True}]
FAULTS += [{"drop": when} for when in ("before", "after", "midway")]


@dataclass
class Bill:
    provider: str
    kind: str
    team: str
    call: str
    at: float
    charged: int
    refunded_at: float | None = None
    session: Session | None = None

    @property
    def gross(self):
        return int(self.session.credits * ONE) if self.session else self.charged

    @property
    def net(self):
        return 0 if self.refunded_at else self.gross


class Provider:
    name: str
    kinds: dict[str, str]  # These are the priced routes.

    def __init__(self, **settings):
        self.bills = {}
        self.unaffordable = []
        self._turn, self._stopped_at = asyncio.Lock(), None
        self.box = create_sandbox(self.name, clock=lambda: self._stopped_at or time.time(), **settings)

    async def __call__(self, scope, receive, send):
        if scope.get("path") not in self.kinds:
            await self.box(scope, receive, send)
            return
        await asyncio.sleep(random.uniform(0, 0.1))
        reply = []

        async def keep(message):
            reply.append(message)

        fault = random.choice(FAULTS) if random.random() < 0.06 else {}
        async with self._turn:
            # With the clock stopped, no session or refund moves the bill, so all that it rises by is this call's.
            self._stopped_at = time.time()
            try:
                await self._serve(scope, receive, send if "drop" in fault else keep, fault)
            finally:
                self._stopped_at = None
                self.box.clear_faults()
        for message in reply:
            await asyncio.sleep(random.uniform(0, 0.2 / len(reply)))
            await send(message)

    async def _serve(self, scope, receive, send, fault):
        headers, kind = Headers(scope=scope), self.kinds[scope["path"]]
        if fault:
            self.box.fail(path=scope["path"], **fault)
        if (hold := headers["idempotency-key"]) in self.bills:
            # The stand-ins honour the key only for a job, and would bill anything else again.
            await (self.box if kind == "job" else Response(status_code=500))(scope, receive, send)
            return
        bill = Bill(self.name, kind, headers["x-team"], headers["x-call"], self._stopped_at, 0)
        self.prepare(bill)
        before = self.box.billed
        await self.box(scope, receive, send)
        bill.charged = int((self.box.billed - before) * ONE)
        if kind == "session":
            bill.session = next((each for each in self.box.sessions if each.room == bill.call), None)
        if bill.charged or bill.session:
            self.bills[hold] = bill

    def prepare(self, bill):
        """Decides how the next call will turn out."""
        raise NotImplementedError


class Avatars(Provider):
    name = "bithuman"

    def __init__(self):
        self.kinds = {GENERATE: "job", START_SESSION: "session"}
        super().__init__(balance=BALANCE, lag=1, prices={"cloud.essence-2": SESSION_RATE})

    def prepare(self, bill):
        if (balance := self.box.balance) < (JOB_COST if bill.kind == "job" else SESSION_RATE):
            self.unaffordable.append(f"a {bill.kind} at {bill.at:.3f}, on a balance of {balance}")
        if bill.kind == "job":
            seconds, fails = random.choice([0.1, 0.1, 0.3, 2]), random.random() < 0.3
            self.box.configure(job_seconds=seconds, job_outcome="failed" if fails else "ready")
            bill.refunded_at = bill.at + seconds if fails else None

    async def keep_topping_up(self):
        while True:
            await asyncio.sleep(1)
            self.box.top_up(max(0, BALANCE - self.box.balance))


class Chats(Provider):
    name = "openai"

    def __init__(self):
        self.kinds = {CHAT: "chat"}
        super().__init__(balance=10**6, most_words=5)

    def prepare(self, bill):
        # Only a chat that costs all it may shows whether its hold was a bound.
        self.box.configure(spends_all=random.random() < 0.15, output_tokens=random.randint(1, 400))

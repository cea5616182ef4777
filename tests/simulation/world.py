"""One episode: two replicas, one ledger, and a few hundred random events."""

import asyncio
import itertools
import math
import tempfile
from collections import Counter
from pathlib import Path
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

import structlog
from msgspec import structs

from gateway import labels, load_policy
from gateway.admin import actions
from gateway.ledger import records, verify
from gateway.ledger.ledger import Ledger
from gateway.ledger.published_budgets import publish
from gateway.ledger.records import Hold
from gateway.pipeline.admit import admit
from gateway.pipeline.identify import identify
from gateway.pipeline.match import match_path
from gateway.pipeline.price import price
from gateway.pipeline.reading import new_call, with_intent
from gateway.pipeline.services import Services
from gateway.pipeline.settle import settle
from gateway.pipeline.values import Forwarded
from gateway.pricing.fields import Fields
from gateway.providers.api import Clients
from gateway.providers.calls import Reply
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from tests.simulation.audit import Audit, AuditedStore, DistantStore
from tests.simulation.promise import KEEP, LAG, WINDOWS, Attempt, Promise
from tests.simulation.provider import A_SECOND, PRICES, Job, Provider, Session
from tests.simulation.rolling import FUND_AHEAD, ROLLING, ROUNDING
from tests.simulation.virtual import InlineThread, VirtualClock, VirtualLoop

STEPS = 200
RAM_DISK = Path("/dev/shm")
MIDNIGHT = 1_797_897_600
TEAMS = "a", "b"
USERS = "ada", "bob", ""
CHAT_COST, CHAT_SIZE, CHAT_OUTPUT = 50, 40, 100
CALM = {"call": 55, "chat": 15, "wait": 25, "edit": 2, "rename": 1}
STORMY = CALM | {"session": 5, "top_up": 6, "crash": 1, "outage": 1, "lost_commit": 1, "resolve": 3}
POLICY = f"""
version: 1
providers:
  bithuman:
    base_url: http://127.0.0.1
    secret: simulated
    keep: {KEEP}
    balance: {{lag: {LAG}}}
    sessions: {{fund_ahead: {FUND_AHEAD}, check_every: 3}}
    jobs: {{check_every: 5}}
    operations:
      session.cloud: {{cost: {{per_minute: {A_SECOND * 60}}}}}
      chat: {{route: POST /v1/chat/completions, cost: {{per_call: {CHAT_COST}, per_million_tokens: {{input: 0}}}}}}
teams:
"""


def run_episode(seed):
    """Returns how often each thing happened. A broken promise raises AssertionError, which names the seed."""
    ids = itertools.count()
    with (
        tempfile.TemporaryDirectory(dir=RAM_DISK if RAM_DISK.is_dir() else None) as folder,
        asyncio.Runner(loop_factory=VirtualLoop) as runner,
        patch.multiple(records.base, time=SimpleNamespace(time_ns=lambda: 0), _random_bits=lambda _: next(ids)),
        structlog.testing.capture_logs() as logs,
    ):
        try:
            counts = runner.run(World(seed, Path(folder)).run())
            assert not [line for line in logs if "fault" in line], logs
        except Exception as error:
            raise AssertionError(f"seed {seed}: {error}; replay: python -m tests.simulation --seed {seed}") from error
    return counts


class World:
    def __init__(self, seed, folder):
        self.random, self.folder = Random(seed), folder
        self.audit, self.counts = Audit(), Counter()
        self.replicas, self.calls = [], {}
        self.store_kind = (AuditedStore, DistantStore)[seed % 2]
        self.names = {team: [team] for team in TEAMS}  # Each is its team's letter and a number.
        self.upset_until = 0  # a crash or an outage, one at a time

    async def run(self):
        self.clock = VirtualClock(MIDNIGHT - self.random.uniform(5, 60))
        self.provider = Provider(self.clock, self.random, lag=self.random.choice([0, 1, LAG]))
        self.promise = Promise(self.provider)
        await self.edit()
        self.replicas = [await self._start() for _ in range(2)]
        try:
            calm_steps = self.random.choice([0, 30, STEPS])
            for step in range(STEPS):
                self.stormy = step >= calm_steps
                self.promise.exact = not self.stormy
                [event] = self.random.choices(*zip(*(STORMY if self.stormy else CALM).items(), strict=True))
                self.counts[event] += 1
                await getattr(self, event)()
                await asyncio.sleep(self.random.choice([0, 0, 0.01, 0.1]))
                self._check()
            await self._close_the_books()
        finally:
            self.audit.down = False
            for services in self.replicas:
                await self._kill(services)
        return self.counts

    def _check(self):
        for task in [task for task in self.calls if task.done()]:
            del self.calls[task]
            task.cancelled() or task.result()
        assert not self.audit.faults, self.audit.faults[0]
        self.promise.check(self.clock.now())

    async def _start(self):
        ledger = Ledger(self.store_kind(self.folder / "ledger.db", self.audit), clock=self.clock, worker=InlineThread)
        services = Services(self.policy, ledger, clock=self.clock, clients=Clients(self.provider))
        await services.start()
        return services

    async def _kill(self, services):
        """As kill -9 does: nothing more is written, and what waited in memory is gone."""
        ledger = services.context.ledger
        own_calls = [task for task, owner in self.calls.items() if owner is services]
        ledger.store.close()
        for task in (tasks := [*services.context.tasks, *own_calls]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await ledger.close()

    async def call(self):
        model = self.random.choice(list(PRICES))
        self._launch("/v1/agent/generate", {"model": model}, PRICES[model])

    async def chat(self):
        self._launch("/v1/chat/completions", {"max_tokens": CHAT_OUTPUT}, CHAT_COST)

    async def session(self):
        self._launch("/v1/runtime-tokens/request", {"mode": "gpu"}, A_SECOND * FUND_AHEAD)

    def _launch(self, path, fields, cost):
        services = self.random.choice(self.replicas)
        self.calls[asyncio.create_task(self._make(services, self.random.choice(TEAMS), path, fields, cost))] = services

    async def _make(self, services, team, path, fields, cost):
        name, began, limits = f"n{self.random.getrandbits(40)}", self.clock.now(), self.promise.limits
        route = match_path(services.context.policy, "POST", path.encode())
        attempt = Attempt(team, cost, began, is_session="mode" in fields, user=self.random.choice(USERS))
        attempt.most_tokens = (CHAT_SIZE + CHAT_OUTPUT) * ("max_tokens" in fields)
        caller = await identify(services, route, team.encode(), f"user={attempt.user}".encode())
        call = new_call(route, caller, "POST", b"", [], began)
        call = with_intent(structs.replace(call, fields=Fields([*fields.items(), ("room_name", name)]), size=CHAT_SIZE))
        try:
            admitted = (await admit(services, call, await price(services, call), None)).admitted
        except Refusal as refusal:
            self.counts[refusal.reason] += 1
            troubled = began < self.upset_until + LAG + 2
            if not troubled and limits is self.promise.limits:
                self.promise.check_refusal(attempt, refusal.reason, began, self.clock.now())
            return
        attempt.at = self.clock.now()
        if limits is self.promise.limits:
            self.promise.check_admission(attempt)
        self.promise.attempts[admitted.hold.id] = attempt
        fate = self.random.choices(["done", "refused", "lost before", "lost after"], [14, 3, self.stormy, self.stormy])[
            0
        ]
        self.counts[fate] += 1
        if fate in ("done", "lost after"):
            self._carry_out(attempt, name, may_fail=self.stormy and fate == "done")
        try:
            await asyncio.sleep(self.random.uniform(0, 2))
            lost = fate.startswith("lost")
            usage = {"prompt_tokens": 10, "completion_tokens": attempt.tokens - 10} if attempt.tokens else {}
            reply = Reply(200 if fate == "done" else 400, [], {"agent_id": name, "session_id": name}, usage)
            await settle(services, call, admitted, Forwarded(None if lost else reply, may_have_arrived=lost))
            if fate == "refused" and self.clock.now() > self.upset_until:
                attempt.cleared_at = self.clock.now()
            if fate == "done" and self.clock.now() > self.upset_until:
                attempt.counted_at = self.clock.now()
        finally:
            attempt.over_at = max(self.clock.now(), self.upset_until)

    def _carry_out(self, attempt, name, may_fail):
        now, lasts = attempt.at, self.random.uniform(1, 30)
        if attempt.is_session:
            attempt.bought = self.provider.sessions[name] = Session(now, self.random.choice([now + lasts, math.inf]))
        else:
            attempt.tokens = self.random.randint(10, attempt.most_tokens) if attempt.most_tokens else 0
            fails = may_fail and not attempt.tokens and self.random.random() < 0.3
            attempt.bought = self.provider.jobs[name] = Job(attempt.cost, now, now + lasts if fails else math.inf)
            self.counts["refund"] += fails

    async def wait(self):
        await asyncio.sleep(self.random.choice([0.2, 0.5, 1, 4]))

    async def top_up(self):
        self.provider.deposits.append((self.clock.now(), self.random.choice([250, 600, 4000])))

    async def edit(self):
        limits = {
            (team, per): self.random.choice([500, 2100, 9000]) * (4 if per == "day" else 1)
            for team in TEAMS
            for per in WINDOWS
        }
        rolling = {budget: self.random.choice(budget.limits) for budget in ROLLING if self.random.random() < 0.7}
        self.promise.set_limits(limits, self.clock.now())
        self.promise.rolling.set_limits(rolling, self.clock.now())
        self._apply_policy()

    async def rename(self):
        names = self.names[self.random.choice(TEAMS)]
        names.append(f"{names[0]}{len(names)}")
        self._apply_policy()

    def _apply_policy(self):
        rolling, text = self.promise.rolling.limits.items(), POLICY
        for team, (*was, name) in self.names.items():
            budgets = [{"limit": self.promise.limits[team, per], "per": per} for per in WINDOWS]
            budgets += [
                {"limit": f"{most} {own.unit}", "per": f"{own.seconds}s", "each": "user"} for own, most in rolling
            ]
            text += f"  {name}: {{keys: [{team}], was: {was}, budgets: {budgets}}}\n"
        (file := self.folder / "policy.yaml").write_text(text)
        self.policy = load_policy(file)
        self.policy._origin = None  # edits are applied here, not found by watching the file
        for context in (services.context for services in self.replicas):
            context.policy = CompiledPolicy(self.policy)
            context.ledger.run_before_others(publish, context.replica, context.policy.published, self.policy.digest)

    def _upset(self, seconds):
        if self.clock.now() < self.upset_until + 2:
            return False
        self.upset_until = self.clock.now() + seconds
        return True

    async def crash(self):
        if self._upset(1.1):
            await self._kill(self.replicas.pop(self.random.randrange(2)))
            self.replicas.append(await self._start())
            # A hold that was written but never forwarded looks like any other after a crash.
            for hold in await self.replicas[-1].context.ledger.read(lambda tx: tx.scan(Hold)):
                if hold.state == "uncertain" and hold.id not in self.promise.attempts:
                    unsent = Attempt(hold.payer.team[0], hold.amount / 10**9, hold.at, is_session=bool(hold.meter))
                    unsent.user, unsent.most_tokens = labels.decode(hold.payer.labels).get("user", ""), hold.tokens
                    unsent.over_at, self.promise.attempts[hold.id] = self.upset_until, unsent

    async def outage(self):
        if self._upset((seconds := self.random.uniform(0.1, 3)) + 1.1):
            self.audit.down = True
            asyncio.get_running_loop().call_later(seconds, setattr, self.audit, "down", False)

    async def lost_commit(self):
        if self._upset(2.2):
            self.audit.lose_next_answer = True
            asyncio.get_running_loop().call_later(1, setattr, self.audit, "lose_next_answer", False)

    async def resolve(self):
        """An operator checks each uncertain charge with the provider."""
        if self.clock.now() < self.upset_until:
            return
        ledger = self.replicas[0].context.ledger
        for hold in await ledger.read(lambda tx: tx.scan(Hold)):
            attempt = self.promise.attempts.get(hold.id)
            if hold.state != "uncertain" or (attempt and attempt.is_session and attempt.bought):
                continue
            job, now = attempt and attempt.bought, self.clock.now()
            if job and job.fails_at > now:
                job.fails_at = math.inf  # the gateway never learnt its id, so could not see it fail
            charged = bool(job and job.billed(now))
            if attempt:
                attempt.is_voided = not charged
            await ledger.run(actions.resolve, "operator", hold.id, charged)
            if attempt:
                attempt.over_at = now
                attempt.cleared_at = math.inf if charged else now

    async def _close_the_books(self):
        ledger = self.replicas[0].context.ledger
        for _ in range(60):
            for session in self.provider.sessions.values():
                session.ends_at = min(session.ends_at, self.clock.now())
            await asyncio.sleep(8)
            await self.resolve()
            self._check()
            if not await ledger.read(lambda tx: tx.scan(Hold)):
                break
        else:
            raise AssertionError("a hold was never resolved")
        faults = await ledger.read(verify.verify)
        assert not faults, faults
        self.promise.rolling.check_every_span(self.clock.now())
        spent = await ledger.read(lambda tx: sum(entry.spent for entry in tx.store.entries()) / 10**9)
        billed = self.provider.billed(self.clock.now())
        assert abs(spent - billed) < ROUNDING, f"the ledger shows {spent}, and the provider billed {billed}"

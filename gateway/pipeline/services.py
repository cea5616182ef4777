"""The long-lived parts that the steps use, and their starting and stopping."""

import asyncio

from gateway.clock import Clock
from gateway.ledger import replicas, restores
from gateway.ledger.ledger import Ledger
from gateway.log import log
from gateway.pipeline.decision_log import DecisionLog
from gateway.pipeline.people import People
from gateway.pipeline.reply_cache import Rejections, ReplyCache
from gateway.pipeline.waiting import Queues
from gateway.policy.schema import Policy
from gateway.providers.api import Clients
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.context import Context, attempt
from gateway.runtime.owners import Owners
from gateway.watchers.balances import Balances
from gateway.watchers.earlier_spend import count_earlier_spend
from gateway.watchers.heartbeat import Heartbeat
from gateway.watchers.keys import Keys
from gateway.watchers.live_prices import Prices
from gateway.watchers.open_holds import OpenHolds
from gateway.watchers.policy_file import Reloader
from gateway.watchers.upkeep import Upkeep

MOST_IN_FLIGHT = 10_000
_IDLE_CHECK = 10


class Services:
    def __init__(self, policy: Policy, ledger: Ledger, *, clock: Clock, clients: Clients | None = None) -> None:
        self.context = context = Context(CompiledPolicy(policy), ledger, clock, clients or Clients())
        self.keys = Keys(context)
        self.people = People(context)
        self.owners = Owners(context)
        self.balances = Balances(context)
        self.prices = Prices(context)
        self.open_holds = OpenHolds(context, self.balances, self.prices)
        self.jobs, self.sessions = self.open_holds.jobs, self.open_holds.sessions
        self.reloader = Reloader(context)
        self.decisions = DecisionLog(context)
        self.cache = ReplyCache(clock)
        self.rejections = Rejections(clock)
        self.refused_lately: set[object] = set()
        self.queues = Queues()
        self.in_flight = 0
        self._heartbeat = Heartbeat(context, self.reloader)

    async def start(self) -> None:
        """Recover what a crash left open, and start the watchers."""
        context = self.context
        self._heartbeat.announce()
        for work in (self.keep_up, self.open_holds.check):
            await attempt(work)
            context.repeat(work, replicas.HEARTBEAT)
        await count_earlier_spend(context, context.policy)
        upkeep = Upkeep(context)
        context.repeat(upkeep.tidy, replicas.HEARTBEAT)
        for work in (self.balances.read_idle, upkeep.prune):
            context.repeat(work, _IDLE_CHECK)
        if warning := await context.ledger.run_eventually(restores.note_served):
            log.warning("restored from a backup", detail=warning)
        if origin := context.policy.settings.origin:
            context.spawn(self.reloader.watch(origin))

    def check_load(self) -> None:
        if self.in_flight > MOST_IN_FLIGHT:
            raise Refusal("overloaded", "The gateway has too many calls in flight.")

    async def keep_up(self) -> None:
        """This runs once a second."""
        for upstream in self.context.policy.upstreams.values():
            self.prices.live(upstream, upstream.secret)
        self.people.keep_up()
        await asyncio.gather(self._heartbeat.beat(), self.keys.refresh(), self.decisions.save())

    async def stop(self) -> None:
        context = self.context
        while context.tasks:
            for task in context.tasks:
                task.cancel()
            await asyncio.wait(context.tasks)
        self.decisions.flush()
        await attempt(self.decisions.save)
        context.ledger.run_eventually(replicas.retire, context.replica)
        await context.ledger.close()
        await context.clients.close()

"""One run: the traffic and the mishaps, a quiet time in which everything settles, and the verdict."""

import asyncio
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from functools import partial

import httpx

from gateway.ledger.records import Hold
from gateway.ledger.stores.base import StoreError
from gateway.ledger.transaction import Transaction
from gateway.money import ONE, format_amount
from gateway.server.listener import Server, listen, url_of
from tests.server.calls import look
from tests.soak import audit, plan
from tests.soak.callers import Callers
from tests.soak.cluster import Cluster
from tests.soak.history import History
from tests.soak.providers import Avatars, Chats

_SETTLES_WITHIN = 60


class Run:
    def __init__(self, commands, seconds):
        self.commands, self.seconds, self.limits = commands, seconds, plan.limits(seconds)
        self.avatars, self.chats = Avatars(), Chats()
        self._over, self._settled = threading.Event(), threading.Event()

    @property
    def bills(self):
        return self.avatars.bills | self.chats.bills

    async def play(self, postgres, *, pooled):
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(12))  # Each troublemaker keeps a thread.
        async with AsyncExitStack() as stack:
            urls = {provider.name: await _serve(provider, stack) for provider in (self.avatars, self.chats)}
            policy = plan.write_policy(self.commands.folder, urls, self.limits)
            self.cluster = stack.enter_context(Cluster(self.commands, policy, postgres, self._over, pooled=pooled))
            stack.push_async_callback(asyncio.to_thread, self.commands.close)
            client = await stack.enter_async_context(httpx.AsyncClient(timeout=30, verify=False, trust_env=False))
            self.callers = Callers(client, self.cluster.replicas, self.avatars)
            self.history = History(self.commands, self.cluster, self._over)
            await asyncio.to_thread(self.cluster.start)
            async with asyncio.TaskGroup() as tasks:
                topping_up = tasks.create_task(self.avatars.keep_topping_up())
                tasks.create_task(asyncio.to_thread(self.history.keep_gathering, self._settled))
                try:
                    await self._make_trouble()
                    await self._settle()
                finally:
                    self._settled.set()
                    topping_up.cancel()

    async def _make_trouble(self):
        spoilers = [partial(self.cluster.spoil, link) for link in self.cluster.links]
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.callers.run())
            for work in self.cluster.kill_processes, self.history.keep_pruning, *spoilers:
                tasks.create_task(asyncio.to_thread(work))
            try:
                await asyncio.sleep(self.seconds)
            finally:
                self.callers.running = False
                self._over.set()

    async def _settle(self):
        deadline = time.monotonic() + _SETTLES_WITHIN
        while time.monotonic() < deadline:
            with suppress(StoreError):
                if not (holds := await asyncio.to_thread(self._unsettled)):
                    return
                # The gateway polls only 20 jobs a minute, so the callers come back for those that they left.
                for hold in holds:
                    if hold.state == "job":
                        await self.callers.ask("GET", f"/v1/agent/status/{hold.job.ref}", hold.payer.team)
            await asyncio.sleep(1)

    def _unsettled(self):
        """An uncertain charge may wait for an operator, unless it started a session, which the gateway must find."""
        sessions = {id for id, bill in self.bills.items() if bill.session}
        holds = look(self.commands.store, Transaction.scan, Hold)
        return [hold for hold in holds if hold.state != "uncertain" or hold.id in sessions]

    def verdict(self):
        """The figures of the run, and its faults by name, each with a list of evidence that must be empty."""
        self.history.gather()
        entries, bills, pruned = self.history.by_hold(), self.bills, self.history.pruned
        holds = look(self.commands.store, Transaction.scan, Hold)
        uncertain = {hold.id for hold in holds if hold.state == "uncertain"}
        faults, doubts = audit.audit_holds(entries, bills, uncertain)
        spent, peaks = audit.spent_by_budget(entries), audit.peaks(bills)
        used = {budget: max(spent[budget], peaks[budget]) / limit for budget, limit in self.limits.items()}
        changed = self.history.prune_all()
        report = json.loads(self.commands.run("report", "--json").stdout, parse_float=str)
        logged = [line for log in self.commands.folder.glob("*.log") for line in log.read_text().splitlines()]
        figures = {f"replies to a {kind}": _counted(count) for kind, count in sorted(self.callers.replies.items())}
        figures |= dict(sorted(self.cluster.mishaps.items()))
        figures["entries"] = f"{sum(map(len, entries.values())):,}, of which {pruned:,} were pruned beside traffic"
        figures["jobs refunded"] = sum(own[-1].kind == "refund" for own in entries.values())
        figures["uncertain charges"] = len(uncertain)
        for provider, unit in (self.avatars, "credits"), (self.chats, "USD"):
            figures[f"{unit} billed"] = format_amount(int(provider.box.billed * ONE))
            figures[f"{unit} in the ledger"] = format_amount(spent[provider.name, plan.EVERYONE])
        figures |= {name: format_amount(amount) for name, amount in sorted(doubts.items())}
        figures["budgets over 90% used"] = f"{sum(share > 0.9 for share in used.values())} of {len(used)}"
        return figures, faults | {
            "budgets overspent": [
                f"{budget}: {max(spent[budget], peaks[budget])} of {limit}"
                for budget, limit in self.limits.items()
                if max(spent[budget], peaks[budget]) > limit
            ],
            "calls that the account could not pay": self.avatars.unaffordable,
            "holds left open": [f"{hold.id} is {hold.state}" for hold in self._unsettled()],
            "sessions left running": [session.room for session in self.avatars.box.sessions if session.live],
            "totals that differ from their entries": sorted(self.history.wrong_totals),
            "reports that differ from the entries": audit.report_faults(report, spent),
            "answers that pruning changed": changed,
            "prunes that failed": self.history.failed_prunes,
            "unexpected errors in the logs": [line for line in logged if '"fault":' in line or "Traceback" in line],
            "gaps in the soak itself": self._gaps(figures["jobs refunded"], pruned),
        }

    def _gaps(self, refunds, pruned):
        """A run that tried nothing, or lost track of the bill, must not pass."""
        gaps = [f"no {kind} passed" for kind, count in self.callers.replies.items() if not count[200]]
        gaps += [] if refunds else ["no job was refunded"]
        gaps += [] if pruned or self.seconds < 45 else ["nothing was pruned beside traffic"]
        return gaps + [
            f"the bills of {provider.name} do not add up"
            for provider in (self.avatars, self.chats)
            if sum(bill.net for bill in provider.bills.values()) != provider.box.billed * ONE
        ]


async def _serve(app, stack):
    server, listener = Server(app), listen("127.0.0.1", 0, "")
    url = url_of(listener)
    await server.start(listener)
    stack.push_async_callback(server.stop)
    return url


def _counted(counter):
    return ", ".join(f"{name}: {count:,}" for name, count in counter.most_common())

"""Real replicas under load, killed at random while PostgreSQL crashes, and then their ledger against the bill."""

import argparse
import asyncio
import itertools
import json
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import nullcontext, suppress
from pathlib import Path

from gateway.ledger import verify
from gateway.ledger.records import Hold
from gateway.money import ONE
from gateway.sandbox import create_sandbox
from gateway.server.listener import Server, listen, url_of
from tests.server.calls import look, write_policy
from tests.support.postgres import Postgres
from tests.support.processes import Commands, wait_for
from tests.support.rig import GENERATE
from tests.support.wire import exchange, request

COST = 250
CALLERS = 24
CALLS_FUNDED_A_SECOND = 40
FAULTS = [{"status": 400}, {"status": 503}, {"status": 500, "charge": True}, {"drop": "before"}, {"drop": "after"}]


class Provider:
    """The sandbox, slowed so that kills land on calls in flight. It notes what it billed for each hold."""

    def __init__(self):
        self.box = create_sandbox("bithuman", balance=CALLS_FUNDED_A_SECOND * COST, lag=1, job_seconds=0)
        self.bill = Counter()
        self.unaffordable = 0
        self._turn = asyncio.Lock()

    async def __call__(self, scope, receive, send):
        if scope.get("path") != GENERATE:
            await self.box(scope, receive, send)
            return
        hold = dict(scope["headers"])[b"idempotency-key"].decode()  # the gateway sends its hold's id
        await asyncio.sleep(random.uniform(0, 0.2))
        async with self._turn:
            before = self.box.billed
            self.unaffordable += self.box.balance < COST and not self.bill[hold]
            await self.box(scope, receive, send)
            self.bill[hold] += int(self.box.billed - before)


class Soak:
    def __init__(self, commands, postgres, provider, seconds):
        self.commands, self.postgres, self.provider = commands, postgres, provider
        # The account runs dry every second, and three of the teams run out in turn.
        share = seconds * CALLS_FUNDED_A_SECOND // 32 * COST
        self.limits = {"small": share, "medium": 2 * share, "large": 3 * share, "endless": 10**9}
        self.policy = write_policy(commands.folder, provider, **self.limits)
        self.replicas, self.replies, self.mishaps = [], Counter(), Counter()
        self.running = True

    def start_replica(self):
        return self.commands.start("serve", "--policy", self.policy, "--port", 0, "--admin-port", 0)

    async def call(self):
        while self.running:
            url, team = random.choice(self.replicas).url, random.choice(list(self.limits))
            status, key = "no reply", b"api-secret: " + team.encode()
            with suppress(OSError, asyncio.IncompleteReadError):
                got = await exchange(url, request(b"POST " + GENERATE.encode(), key, body=b'{"model": "essence-1"}'))
                if (status := got.status) == 200:  # A poll that passes through closes the job.
                    agent = json.loads(got.body)["agent_id"].encode()
                    await exchange(url, request(b"GET /v1/agent/status/" + agent, key))
            self.replies[status] += 1
            await asyncio.sleep(0.1)

    async def vary_provider(self):
        while self.running:
            await asyncio.sleep(1)
            self.provider.box.top_up(CALLS_FUNDED_A_SECOND * COST)
            self.provider.box.fail(path=GENERATE, **random.choice(FAULTS))

    def break_things(self, seconds):
        deadline = time.monotonic() + seconds
        for turn in itertools.count():
            time.sleep(random.uniform(1, 4))
            if time.monotonic() > deadline:
                return
            victim = random.randrange(len(self.replicas))
            crash = self.postgres and turn % 3 == 1
            if crash:
                self.postgres.crash()
                self.mishaps["PostgreSQL crashes"] += 1
                time.sleep(random.uniform(0, 2))
            self.replicas[victim].kill()  # after a crash, with outcomes that it could not write
            self.mishaps["replicas killed"] += 1
            if crash:
                self.postgres.start()
            self.replicas[victim] = self.start_replica().ready("/_gateway/health")

    async def run(self, seconds):
        for replica in [self.start_replica() for _ in range(3)]:
            self.replicas.append(await asyncio.to_thread(replica.ready, "/_gateway/health"))
        load = asyncio.gather(self.vary_provider(), *(self.call() for _ in range(CALLERS)))
        try:
            await asyncio.to_thread(self.break_things, seconds)
        finally:
            self.running = False
            await load
        await asyncio.to_thread(wait_for, lambda: not look(self.commands.store, in_flight), 60)

    def compare(self, tx):
        """The figures of the run, and the counts that must be zero."""
        spent, teams = Counter(), defaultdict(set)
        for entry in tx.store.entries():
            spent[entry.hold] += entry.spent // ONE
            teams[entry.team].add(entry.hold)
        bill, uncertain = self.provider.bill, {hold.id for hold in tx.scan(Hold) if hold.state == "uncertain"}
        holds = {*spent, *bill}
        figures = {
            "replies": ", ".join(f"{status}: {count:,}" for status, count in self.replies.most_common()),
            **self.mishaps,
            "credits billed by the provider": f"{self.provider.box.billed:,}",
            "credits posted in the ledger": f"{sum(spent[id] for id in holds - uncertain):,}",
            "credits uncertain, and billed": f"{sum(spent[id] for id in uncertain if bill[id]):,}",
            "credits uncertain, and not billed": f"{sum(spent[id] for id in uncertain if not bill[id]):,}",
            "budgets used up": sum(sum(spent[id] for id in teams[team]) == n for team, n in self.limits.items()),
        }
        faults = {
            "teams over budget": sum(
                sum(max(spent[id], bill[id]) for id in teams[team]) > limit for team, limit in self.limits.items()
            ),
            "calls that the account could not pay": self.provider.unaffordable,
            "lost charges": sum(spent[id] < bill[id] for id in holds),
            "double charges": sum(max(spent[id], bill[id]) > COST for id in holds),
            "charges posted but not billed": sum(spent[id] > bill[id] for id in holds - uncertain),
            "totals that differ from their entries": len(verify.verify(tx)),
            "unexpected errors in the logs": sum(
                log.read_text().count('"fault":') for log in self.commands.folder.glob("*.log")
            ),
            "runs in which no call passed": int(not self.replies[200]),
        }
        return figures, faults


def in_flight(tx):
    return [hold for hold in tx.scan(Hold) if hold.state == "held"]


async def run(commands, postgres, seconds):
    provider, listener = Provider(), listen("127.0.0.1", 0, "")
    provider.url, server = url_of(listener), Server(provider)
    await server.start(listener)
    soak = Soak(commands, postgres, provider, seconds)
    try:
        await soak.run(seconds)
    finally:
        await asyncio.to_thread(commands.close)
        await server.stop()
    return look(commands.store, soak.compare)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=90)
    parser.add_argument("--store", choices=["postgresql", "sqlite"], default="postgresql")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="creditgate-soak-") as name:
        folder = Path(name)
        with Postgres(fsync=True) if options.store == "postgresql" else nullcontext() as postgres:
            commands = Commands(folder, postgres.url() if postgres else f"sqlite:///{folder}/ledger.db")
            figures, faults = asyncio.run(run(commands, postgres, options.seconds))
    for name, value in (figures | faults).items():
        print(f"{name:<40}{value}")
    sys.exit("The soak failed." if any(faults.values()) else 0)


if __name__ == "__main__":
    main()

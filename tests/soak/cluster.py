"""The replicas, each with its own link to the store, and what goes wrong with them."""

import itertools
import math
import random
import time
from collections import Counter
from contextlib import ExitStack, suppress

import httpx

from tests.support.link import Link
from tests.support.processes import wait_for

REPLICAS = 3
_USUAL_ROUND_TRIP = 0.002


class Cluster(ExitStack):
    def __init__(self, commands, policy, postgres, over, *, pooled):
        super().__init__()
        self._commands, self._policy, self._postgres, self._over = commands, policy, postgres, over
        self.links = [self.enter_context(Link(commands.store, _USUAL_ROUND_TRIP)) for _ in range(REPLICAS) if postgres]
        self.replicas, self.mishaps = [], Counter()
        self._store_back_at = 0
        self._recovery = 16 if pooled else 0  # PgBouncer waits 15 s before it tries a server that failed again.

    def was_down_since(self, moment):
        """Whether PostgreSQL has been down at any time since then."""
        return self._store_back_at > moment

    def start(self):
        self.replicas += map(self._start, range(REPLICAS))

    def _start(self, number):
        store = self.links[number].url if self.links else self._commands.store
        flags = "--policy", self._policy, "--store", store, "--port", 0, "--admin-port", 0

        def attempt():
            replica = self._commands.start("serve", *flags)
            wait_for(lambda: replica.events("listening") or replica.popen.poll() is not None, 60)
            if replica.popen.poll() is None:
                with suppress(httpx.TransportError, AssertionError):
                    return replica.ready("/_gateway/health")
            # A gateway does not start while its link is down, and a supervisor would try again.
            replica.popen.wait(30)
            assert "PostgreSQL database" in replica.log, replica.log
            return None

        return wait_for(attempt, 90)

    def kill_processes(self):
        for turn in itertools.count():
            if self._over.wait(random.uniform(2, 6)):
                return
            victim, crash = random.randrange(REPLICAS), self._postgres and turn % 4 == 1
            if crash:
                self.mishaps["PostgreSQL crashes"] += 1
                self._store_back_at = math.inf
                self._postgres.crash()
                time.sleep(random.uniform(0, 2))
            self.replicas[victim].kill()  # After a crash it has outcomes that it could not write.
            self.mishaps["replicas killed"] += 1
            if crash:
                self._postgres.start()
                self._store_back_at = time.monotonic() + self._recovery
            self.replicas[victim] = self._start(victim)

    def spoil(self, link):
        troubles = [self._delay, self._cut, self._freeze, *[self._lose_answer, self._land_late] * 2]
        while not self._over.wait(random.uniform(0.5, 3)):
            random.choice(troubles)(link)

    def _delay(self, link):
        link.round_trip = random.choice([0.02, 0.05, 0.2])
        self._over.wait(random.uniform(1, 3))
        link.round_trip = _USUAL_ROUND_TRIP
        self.mishaps["links slowed"] += 1

    def _cut(self, link):
        link.cut()
        self._over.wait(random.uniform(0, 2))
        link.mend()
        self.mishaps["links cut"] += 1

    def _freeze(self, link):
        link.hang()
        self._over.wait(random.choice([0.5, 2, 4, 13]))  # After the longest, the others take the replica for dead.
        link.mend()
        self.mishaps["links frozen"] += 1

    def _lose_answer(self, link):
        link.lose_commit_answer = True
        self._over.wait(1)
        self.mishaps["answers to commits lost"] += not link.lose_commit_answer
        link.lose_commit_answer = False

    def _land_late(self, link):
        link.hold_next_commit()
        self._over.wait(random.uniform(0.1, 3))
        landed = link.release_commit()
        self.mishaps["commits that arrived late"] += landed

"""Prunes the ledger beside the traffic, and keeps a copy of each entry from before it is pruned."""

import random
import subprocess
import time
from collections import Counter, defaultdict
from contextlib import nullcontext, suppress
from itertools import starmap

from msgspec import structs

from gateway.ledger import verify
from gateway.ledger.records import Entry
from gateway.ledger.stores.base import StoreError
from tests.server.calls import look
from tests.support.link import Link

OLDER_THAN = "20s"
_QUESTIONS = [("ledger", "verify"), *(("report", "--json", "--by", by) for by in ("team", "day,team,key,operation"))]


class History:
    def __init__(self, commands, cluster, over):
        self._commands, self._cluster, self._over = commands, cluster, over
        self._seen = Counter()
        self.pruned = 0
        self.wrong_totals, self.failed_prunes = set(), []

    def by_hold(self):
        entries = defaultdict(list)
        for entry in starmap(Entry, self._seen.elements()):
            entries[entry.hold].append(entry)
        return entries

    def gather(self):
        def read(tx):
            return Counter(map(structs.astuple, tx.store.entries())), verify.verify(tx)

        stored, wrong = look(self._commands.store, read)
        self._seen |= stored  # An entry that was written twice is kept twice.
        self.pruned = self._seen.total() - stored.total()
        self.wrong_totals.update(wrong)

    def keep_gathering(self, done):
        while not done.wait(3):
            with suppress(StoreError):  # PostgreSQL is down for much less time than an entry is kept.
                self.gather()

    def keep_pruning(self):
        store, mishaps, lasted = self._commands.store, self._cluster.mishaps, None
        # Over a slow link most of a run is its statements and not Python's start, so a kill lands between them.
        with Link(store, 0.1) if self._cluster.links else nullcontext() as link:
            while not self._over.wait(random.uniform(1, 3)):
                began = time.monotonic()
                flags = "--older-than", OLDER_THAN, "--store", link.url if link else store
                prune = self._commands.start("ledger", "prune", *flags)
                will_kill = lasted and random.random() < 0.5
                try:
                    status = prune.popen.wait(lasted * random.uniform(0.5, 1) if will_kill else 90)
                except subprocess.TimeoutExpired:
                    prune.kill()
                    mishaps["prunes killed"] += 1
                    self.failed_prunes += [] if will_kill else ["it did not end"]
                    continue
                if status == 0:
                    lasted = time.monotonic() - began
                    mishaps["prunes finished"] += 1
                elif "PostgreSQL database" not in prune.log or not self._cluster.was_down_since(began):
                    self.failed_prunes.append(prune.log)

    def prune_all(self):
        """For when the gateways have stopped. Returns the questions whose answers a last prune changed."""

        def ask(question):
            answer = self._commands.run(*question)
            return answer.returncode, answer.stdout

        before = [*map(ask, _QUESTIONS)]
        if (prune := self._commands.run("ledger", "prune", "--older-than", "1s")).returncode:
            self.failed_prunes.append(prune.stderr)
        return [" ".join(each) for each, (_, said) in zip(_QUESTIONS, before, strict=True) if ask(each) != (0, said)]

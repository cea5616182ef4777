"""Puts an edited policy in force, or says why not."""

import asyncio
from pathlib import Path

from gateway.guard.context import Context
from gateway.guard.rules import Rules
from gateway.ledger.book import Book
from gateway.log import log
from gateway.policy.loading import load_policy, require_base_urls, stamp
from gateway.policy.schema import Origin
from gateway.policy.source import PolicyError

_POLL = 0.25


class Reloader:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._asked = False
        self.fault: str | None = None  # why the file on disk is not the policy in force
        self.needs_base_url = False

    def ask(self) -> None:
        self._asked = True

    async def watch(self, origin: Origin) -> None:
        loaded = seen = origin.stamps
        while True:
            await asyncio.sleep(_POLL)
            before, seen = seen, _stamps(loaded)
            # A file that is still being written may parse, with half of its budgets missing.
            if self._asked or (seen != loaded and seen == before):
                self._asked = False
                loaded = await self._reload(origin) or seen

    async def _reload(self, origin: Origin) -> dict[Path, tuple[int, ...] | None] | None:
        try:
            rules = await asyncio.to_thread(self._load, origin)
        except PolicyError as error:
            self.fault = error.faults[0]
            log.error("policy not reloaded; the old one stays in force", cause="; ".join(error.faults))
            return None
        self._context.rules, self.fault = rules, None
        log.info("policy reloaded", file=str(origin.path))
        await self._context.ledger.land(Book.put, rules.outline())
        return rules.policy.origin.stamps if rules.policy.origin else None

    def _load(self, origin: Origin) -> Rules:
        policy = load_policy(origin.path, upstream=origin.upstream, budget=origin.budget)
        if self.needs_base_url:
            require_base_urls(policy)
        return Rules(policy)


def _stamps(files: dict[Path, tuple[int, ...] | None]) -> dict[Path, tuple[int, ...] | None]:
    return {path: stamp(path) for path in files}

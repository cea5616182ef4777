"""Keeps the ledger's sums up to date, and deletes what has expired or is past the policy's `retention`."""

import asyncio

from gateway.ledger.pruning import BETWEEN_PAGES, Pruning
from gateway.ledger.stores import usage
from gateway.ledger.stores.base import Store
from gateway.log import log
from gateway.runtime.context import Context

_PRUNE_EVERY = 3600
_FIRST_PRUNE = 10


class Upkeep:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._pruned_at = context.clock.now() + _FIRST_PRUNE - _PRUNE_EVERY

    async def tidy(self) -> None:
        await self._context.ledger.maintain(_tidy, self._context.ledger.now())

    async def prune(self) -> None:
        ledger, clock, retention = self._context.ledger, self._context.clock, self._context.policy.settings.retention
        if retention is None or 0 <= clock.now() - self._pruned_at < min(_PRUNE_EVERY, retention):
            return
        self._pruned_at = clock.now()
        pruning = await ledger.read_for_admin(Pruning, retention, patience=60)
        while await ledger.maintain_slowly(pruning.step, patience=60):  # noqa: ASYNC110 (it paces work)
            await asyncio.sleep(BETWEEN_PAGES)
        if pruning.folded:
            log.info("ledger pruned", entries=pruning.folded)


def _tidy(store: Store, now: float) -> None:
    store.delete_expired(now)
    usage.roll_up(store, now)

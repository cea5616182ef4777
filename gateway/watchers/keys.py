"""Keeps a copy of the keys that were made by command, so that checking one needs no ledger."""

import asyncio

from gateway.ledger import keys
from gateway.ledger.ledger import PATIENCE
from gateway.log import log
from gateway.runtime.context import Context


class Keys:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._revision = 0
        self.ids: dict[str, str] = {}  # By digest.
        self._turn = asyncio.Lock()
        self._started = self._finished = 0

    async def refresh(self) -> None:
        """All who ask while it is reading share the next read."""
        asked_after = self._started
        async with self._turn:
            if self._finished <= asked_after:
                self._started += 1
                await self._read()
                self._finished = self._started

    async def _read(self) -> None:
        context = self._context
        if (changes := await context.ledger.read(keys.changed_since, self._revision, patience=PATIENCE)) is None:
            return
        revived = [
            key for key in changes.keys if not key.revoked and key.id in context.keys and context.keys[key.id].revoked
        ]
        for key in revived:
            key.revoked = True
        if revived or changes.revision < self._revision:
            await context.ledger.run_eventually(keys.revoke_again, [key.id for key in revived])
            log.warning("the ledger has gone back in time, as after a restore; revoked keys were revoked again")
        if changes.is_all:
            self.ids, context.keys = {}, {}
        self.ids |= {digest: key.id for key in changes.keys for digest in (key.digest, *key.replaced)}
        context.keys |= {key.id: key for key in changes.keys}
        self._revision = changes.revision

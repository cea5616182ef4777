"""Keeps a copy of the keys that were made by command, so that checking one needs no ledger."""

from gateway.ledger import keys
from gateway.ledger.records import Key
from gateway.ledger.transaction import Transaction
from gateway.log import log
from gateway.runtime.context import Context


class Keys:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._revision = 0
        self._revoked: frozenset[str] = frozenset()
        self.by_digest: dict[str, Key] = {}

    async def refresh(self) -> None:
        if changed := await self._context.ledger.run(self._changed):
            self._revision, stored, went_back = changed
            self._revoked = frozenset(key.id for key in stored if key.revoked)
            self.by_digest = {key.digest: key for key in stored}
            self._context.keys = {key.id: key for key in stored}
            if went_back:
                log.warning("the ledger has gone back in time, as after a restore; revoked keys were revoked again")

    def _changed(self, tx: Transaction) -> tuple[int, list[Key], bool] | None:
        return keys.changed_since(tx, self._revision, self._revoked)

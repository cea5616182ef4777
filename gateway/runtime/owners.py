"""Remembers who started a session or minted a token, which saves asking the ledger on every call."""

from cachetools import TTLCache

from gateway.ledger.meters import session_owner_id
from gateway.ledger.records import Owner, Payer
from gateway.ledger.transaction import Transaction
from gateway.runtime.context import Context


class Owners:
    def __init__(self, context: Context) -> None:
        self._ledger = context.ledger
        self._known: TTLCache[str, Owner] = TTLCache(20_000, ttl=3600, timer=context.clock.now)

    async def of_token(self, token_digest: str) -> Owner | None:
        return await self._get(f"token:{token_digest}")

    async def of_session(self, provider: str, ref: str) -> Owner | None:
        return await self._get(session_owner_id(provider, ref))

    def remember_session(self, payer: Payer, ref: str, hold: str) -> None:
        """This lets its team end it even while the ledger is away."""
        id = session_owner_id(payer.provider, ref)
        self._known[id] = Owner(id=id, hold=hold, payer=payer)

    async def _get(self, id: str) -> Owner | None:
        owner = self._known.get(id) or await self._ledger.run(Transaction.get, Owner, id)
        if owner:
            self._known[id] = owner
        return owner

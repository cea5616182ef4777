"""Remembers who started a session, minted a token or owns a resource, which saves asking the ledger on every call."""

from collections.abc import Iterable

from cachetools import LRUCache, TTLCache

from gateway.ledger import resources
from gateway.ledger.meters import session_owner_id
from gateway.ledger.records import Owner, Payer, Resource
from gateway.ledger.transaction import Transaction
from gateway.refusal import Refusal
from gateway.runtime.context import Context

_TRUSTED_FOR = 2  # Seconds, after which an operator may have given a resource to another team.


class Owners:
    def __init__(self, context: Context) -> None:
        self._ledger = context.ledger
        self._known: TTLCache[str, Owner] = TTLCache(20_000, ttl=3600, timer=context.clock.now)
        self._resources: LRUCache[str, tuple[Resource, float]] = LRUCache(20_000)
        self._now = context.clock.now

    async def of_token(self, token_digest: str) -> Owner | None:
        return await self.get(f"token:{token_digest}")

    async def of_session(self, provider: str, ref: str) -> Owner | None:
        return await self.get(session_owner_id(provider, ref))

    def remember_session(self, payer: Payer, ref: str, hold: str) -> None:
        """This lets its team end it even while the ledger is away."""
        id = session_owner_id(payer.provider, ref)
        self._known[id] = Owner(id=id, hold=hold, payer=payer)

    async def of_resources(self, ids: list[str]) -> list[Resource | None]:
        """While the ledger is away, what was last known stands."""
        known = {id: self._resources[id] for id in ids if id in self._resources}
        found: dict[str, Resource | None] = {id: resource for id, (resource, _) in known.items()}
        if due := [id for id in ids if id not in known or not 0 <= self._now() - known[id][1] < _TRUSTED_FOR]:
            try:
                read = await self._ledger.run(resources.look_up, due, wants=[(Resource, id) for id in due])
            except Refusal:
                if len(known) < len({*ids}):
                    raise
            else:
                found |= zip(due, read, strict=True)
                self.forget_resources(due)
                self.remember_resources(filter(None, read))
        return [found[id] for id in ids]

    def remember_resources(self, known: Iterable[Resource]) -> None:
        self._resources.update((resource.id, (resource, self._now())) for resource in known if not resource.claimed)

    def forget_resources(self, ids: list[str] | None = None) -> None:
        for id in list(self._resources) if ids is None else ids:
            self._resources.pop(id, None)

    async def get(self, id: str) -> Owner | None:
        owner = self._known.get(id) or await self._ledger.run(Transaction.get, Owner, id)
        if owner:
            self._known[id] = owner
        return owner

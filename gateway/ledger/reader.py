"""A further connection to a store, for snapshots and upkeep, which hold up no call."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from gateway.clock import Clock
from gateway.ledger.stores.base import Store, StoreError, Unavailable
from gateway.ledger.stores.thread import StoreThread
from gateway.ledger.transaction import transaction

T = TypeVar("T")


class Reader:
    """A connection of its own, opened on first use."""

    def __init__(self, store: Store, clock: Clock | None, worker: StoreThread) -> None:
        self._open = store.twin
        self._store: Store | None = None
        self._clock = clock
        self._worker = worker
        self._turn = asyncio.Lock()

    async def read(self, view: Callable[..., T], *arguments: Any, patience: float = 10) -> T:
        def in_snapshot(store: Store) -> T:
            with transaction(store, write=False, clock=self._clock) as tx:
                return view(tx, *arguments)

        return await self.use(in_snapshot, patience=patience)

    async def use(self, work: Callable[..., T], *arguments: Any, patience: float = 10) -> T:
        def look() -> T:
            self._store = self._store or self._open()
            return work(self._store, *arguments)

        def release(looking: "asyncio.Future[T]") -> None:
            self._turn.release()
            looking.exception()  # its caller may have given up

        try:
            async with asyncio.timeout(patience):
                await self._turn.acquire()  # waiting here, those who give up on a hung store leave nothing queued
                looking = self._worker.submit(look)
                looking.add_done_callback(release)
                return await asyncio.shield(looking)
        except (StoreError, TimeoutError):
            raise Unavailable from None

    def close(self) -> "asyncio.Future[None]":
        closing = self._worker.submit(lambda: self._store.close() if self._store else None)
        self._worker.stop()
        return closing

"""Calls that would fit but for other calls' holds wait here, first come first served."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from gateway.ledger.records import Payer
from gateway.transport.body import HungUp

T = TypeVar("T")

MOST_WAITING = 1000
_POLL = 0.05  # The holds may be another replica's, so only the ledger can tell that they have settled.


class Queues:
    def __init__(self) -> None:
        self._queues: dict[Payer, deque[asyncio.Event]] = {}
        self.waiting = 0

    async def wait_turn(
        self,
        payer: Payer,
        seconds: float,
        try_again: Callable[[], Awaitable[T | None]],
        caller_left: Callable[[], Awaitable[None]],
    ) -> T | None:
        """Only the first in a payer's queue tries again. None if the time runs out, or too many calls wait already."""
        if self.waiting >= MOST_WAITING:
            return None
        now, turn, queue = asyncio.get_running_loop().time, asyncio.Event(), self._queues.setdefault(payer, deque())
        deadline, left = now() + seconds, asyncio.ensure_future(caller_left())
        left.add_done_callback(lambda _: turn.set())
        queue.append(turn)
        self.waiting += 1
        try:
            while now() < deadline:
                with suppress(TimeoutError):
                    await asyncio.wait_for(turn.wait(), _POLL if queue[0] is turn else deadline - now())
                turn.clear()
                if left.done():
                    raise HungUp
                if queue[0] is turn and (result := await try_again()):
                    return result
            return None
        finally:
            left.cancel()
            self.waiting -= 1
            was_first = queue[0] is turn
            queue.remove(turn)
            if not queue:
                del self._queues[payer]
            elif was_first:
                queue[0].set()

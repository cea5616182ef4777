import asyncio
from datetime import datetime

from gateway.clock import Clock


def at(iso):
    return datetime.fromisoformat(iso).timestamp()


START = at("2026-12-21T10:00:00Z")


class ManualClock(Clock):
    """Stands still. Background tasks sleep until a test moves it; a call that waits to retry moves it itself."""

    def __init__(self, now=START):
        self.time = now
        self.gateways = []
        self.retry_waits = []
        self._sleepers = {}

    def now(self):
        return self.time

    async def sleep(self, seconds):
        if asyncio.current_task().get_coro().__qualname__.endswith("run_asgi"):
            self.retry_waits.append(seconds)
            self.time += seconds
            return await asyncio.sleep(0)
        alarm = asyncio.get_running_loop().create_future()
        self._sleepers[alarm] = self.time + seconds
        try:
            await alarm
        finally:
            del self._sleepers[alarm]

    async def advance(self, seconds):
        """Let time pass, running each background task when it is due."""
        target = self.time + seconds
        await self.settle()
        while (due := min(self._sleepers.values(), default=target)) < target:
            await self.jump_to(max(due, self.time))
        await self.jump_to(target)

    async def jump_to(self, time):
        """Skip straight there, as after a suspend."""
        self.time = time
        for alarm, due in self._sleepers.items():
            if due <= time and not alarm.done():
                alarm.set_result(None)
        await self.settle()

    async def settle(self):
        """Wait until every background task has nothing left to do but wait for time."""
        async with asyncio.timeout(30):
            quiet = 0
            while quiet < 4:
                busy = any(services.context.ledger.busy for services in self.gateways) or not all(
                    map(_idle, self._background())
                )
                quiet = 0 if busy else quiet + 1
                await asyncio.sleep(0.001 if busy else 0)

    def _background(self):
        return {task for services in self.gateways for task in services.context.tasks}


def _idle(task):
    awaited = task.get_coro()
    while hasattr(awaited, "cr_await"):
        if awaited.__qualname__ in ("ManualClock.sleep", "Sessions._sleep", "Reloader.watch"):
            return True
        awaited = awaited.cr_await
    return False

"""An event loop whose time jumps to the next timer, and a ledger worker with no thread."""

import asyncio
import selectors

from gateway.clock import Clock


class _Selector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for another"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._virtual = _Selector()
        super().__init__(self._virtual)

    def time(self):
        return self._virtual.now


class VirtualClock(Clock):
    def __init__(self, start):
        self._start, self._elapsed = start, asyncio.get_running_loop().time

    def now(self):
        return self._start + self._elapsed()


class InlineThread:
    def submit(self, job):
        future = asyncio.get_running_loop().create_future()
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
        return future

    def stop(self):
        pass

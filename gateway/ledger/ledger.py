"""Runs rules against a store, off the event loop, many to a commit."""

import asyncio
import queue
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

from msgspec import Struct

from gateway.clock import Clock
from gateway.ledger.book import Want, transaction
from gateway.ledger.store import Store, StoreError
from gateway.log import fault, log
from gateway.refusal import Refusal

T = TypeVar("T")

PATIENCE = 1.5
_LINGER = 0.002
_BATCH = 256
_QUEUE = 10_000
_BACKLOG = 50_000


class Worker:
    """One thread. Unlike an executor's, it cannot keep the process alive while a store hangs."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._work, name="ledger", daemon=True).start()

    def submit(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((job, future))
        return future

    def stop(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        for job, future in iter(self._jobs.get, None):
            if future.cancelled():
                continue
            try:
                result = job()
            except Exception as error:
                result = error
            if not future.get_loop().is_closed():
                future.get_loop().call_soon_threadsafe(_resolve, future, result)


def _resolve(future: "asyncio.Future[Any]", result: Any) -> None:
    if future.done():
        return
    if isinstance(result, Exception):
        future.set_exception(result)
    else:
        future.set_result(result)


class _Task(Struct, gc=False):
    rule: Callable[..., Any]
    arguments: tuple[Any, ...]
    wants: Sequence[Want]
    future: "asyncio.Future[Any]"
    queued_at: float
    must_land: bool


class Unavailable(Refusal):
    def __init__(self, *, maybe_written: bool = False) -> None:
        super().__init__("ledger_unavailable", "The gateway cannot reach its ledger, so it admits no priced call.")
        self.maybe_written = maybe_written


class Ledger:
    """A rule is a function of a `Book`. It may run again if its batch is rolled back, so it changes nothing else."""

    def __init__(self, store: Store, *, clock: Clock | None = None, worker: Callable[[], Worker] = Worker) -> None:
        self.store = store
        self.available = True
        self._clock = clock
        try:
            self._reading_store = store.twin()
        except StoreError:
            store.close()
            raise
        self._reading = asyncio.Lock()
        self._writer, self._reader = worker(), worker()
        self._queue: list[_Task] = []
        self._backlog: list[_Task] = []
        self._draining: asyncio.Task[None] | None = None
        self._lingering: asyncio.TimerHandle | None = None
        self._shared: dict[Hashable, asyncio.Future[Any]] = {}
        self._stalled = False

    @property
    def busy(self) -> bool:
        return bool(self._draining or self._queue) and not self._stalled

    def run(self, rule: Callable[..., T], *arguments: Any, wants: Sequence[Want] = ()) -> "asyncio.Future[T]":
        """The rule's result once it is on disk, or `Unavailable` within `PATIENCE` seconds."""
        if len(self._queue) >= _QUEUE:
            raise Refusal("overloaded", "The gateway has too many calls waiting for its ledger.")
        return self._enqueue(rule, arguments, wants, must_land=False)

    def land(self, rule: Callable[..., T], *arguments: Any, wants: Sequence[Want] = ()) -> "asyncio.Future[T | None]":
        """As `run`, but if the store is away the result is None, and the rule runs first when it is back."""
        return self._enqueue(rule, arguments, wants, must_land=True)

    def land_later(self, rule: Callable[..., Any], *arguments: Any, wants: Sequence[Want] = ()) -> None:
        """As `land`, for what nobody waits on. It lingers a moment, to share the next rule's commit."""
        self._enqueue(rule, arguments, wants, must_land=True, hurry=False)

    async def share(self, name: Hashable, view: Callable[..., T], *arguments: Any, wants: Sequence[Want] = ()) -> T:
        """As `run`, but all who ask by the same name before the next batch begins get one answer."""
        answer = self._shared.get(name)
        if answer is None or answer.done():
            answer = self._shared[name] = self.run(view, *arguments, wants=wants)
        try:
            return cast(T, await answer)
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            return await self.run(view, *arguments, wants=wants)  # it was another asker that gave up

    async def read(self, view: Callable[..., T], *arguments: Any, patience: float = PATIENCE) -> T:
        """Look at a snapshot, without holding up writers."""

        def look() -> T:
            with transaction(self._reading_store, write=False, clock=self._clock) as book:
                return view(book, *arguments)

        def release(looking: "asyncio.Future[T]") -> None:
            self._reading.release()
            looking.exception()  # its caller may have given up

        try:
            async with asyncio.timeout(patience):
                await self._reading.acquire()  # waiting here, those who give up on a hung store leave nothing queued
                looking = self._reader.submit(look)
                looking.add_done_callback(release)
                return await asyncio.shield(looking)
        except (StoreError, TimeoutError):
            raise Unavailable from None

    def _enqueue(
        self, rule: Callable[..., Any], arguments: Any, wants: Sequence[Want], *, must_land: bool, hurry: bool = True
    ) -> "asyncio.Future[Any]":
        loop = asyncio.get_running_loop()
        task = _Task(rule, arguments, wants, loop.create_future(), loop.time(), must_land)
        if self._stalled:
            self._turn_away([task], tried=False)
        else:
            self._queue.append(task)
            if hurry:
                self._draining = self._draining or loop.create_task(self._drain())
            elif not (self._draining or self._lingering):
                self._lingering = loop.call_later(_LINGER, self._stop_lingering)
        return task.future

    def _stop_lingering(self) -> None:
        self._lingering = None
        if self._queue:
            self._draining = self._draining or asyncio.create_task(self._drain())

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        while self._queue or (self._backlog and self.available):
            waiting_since = self._queue[0].queued_at if self._queue else loop.time()
            self._shared = {}
            batch = _take(self._backlog)
            if not self._backlog:  # what waited out an outage goes first
                batch += _take(self._queue)
            alarm = loop.call_at(waiting_since + PATIENCE, self._give_up, batch)
            try:
                results = await self._writer.submit(lambda: self._apply(batch))  # noqa: B023
            except StoreError as error:
                self._report(str(error))
                later, self._backlog = self._backlog, []
                self._turn_away(batch, tried=True)
                self._backlog += later
                if later:
                    self._turn_away_queue()  # it cannot go ahead of them
            else:
                self._report(None)
                for task, result in zip(batch, results, strict=True):
                    _resolve(task.future, None if task.must_land and isinstance(result, Exception) else result)
            alarm.cancel()
            self._stalled = False
        self._draining = None

    def _apply(self, batch: list[_Task]) -> list[Any]:
        try:
            with transaction(self.store, write=True, clock=self._clock) as book:
                book.prefetch({want for task in batch for want in task.wants})
                return [task.rule(book, *task.arguments) for task in batch]
        except StoreError:
            raise
        except Exception as error:
            if len(batch) > 1:
                return [self._apply([task])[0] for task in batch]  # so that one faulty rule fails alone
            if batch[0].must_land or not isinstance(error, ValueError | LookupError):
                log.error("ledger rule failed", rule=batch[0].rule.__name__, fault=fault(error))
            return [error]

    def _give_up(self, batch: list[_Task]) -> None:
        """Release everyone who waits. The batch itself may yet commit."""
        self._stalled = True
        self._report("no answer in time")
        for task in batch:
            _resolve(task.future, None if task.must_land else Unavailable(maybe_written=True))
        self._turn_away_queue()

    def _turn_away_queue(self) -> None:
        waiting, self._queue, self._shared = self._queue, [], {}
        self._turn_away(waiting, tried=False)

    def _turn_away(self, tasks: list[_Task], *, tried: bool) -> None:
        for task in tasks:
            _resolve(task.future, None if task.must_land else Unavailable(maybe_written=tried))
            if task.must_land and len(self._backlog) < _BACKLOG:
                self._backlog.append(task)
            elif task.must_land:
                log.error("outcome dropped: too many wait for the ledger", rule=task.rule.__name__)

    def _report(self, failure: str | None) -> None:
        if failure and self.available:
            log.error("ledger unavailable", cause=failure)
        elif not failure and not self.available:
            log.info("ledger available again")
        self.available = not failure

    async def close(self) -> None:
        await self.land(lambda book: None)
        if self._backlog:
            log.error("outcomes not written; their holds will become uncertain", count=len(self._backlog))
        closing = [self._writer.submit(self.store.close), self._reader.submit(self._reading_store.close)]
        await asyncio.wait(closing, timeout=PATIENCE)
        self._writer.stop()
        self._reader.stop()


def _take(tasks: list[_Task]) -> list[_Task]:
    batch = tasks[:_BATCH]
    del tasks[:_BATCH]
    return batch

"""Runs rules against a store, off the event loop, many to a commit."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

from msgspec import Struct

from gateway.clock import Clock
from gateway.ledger.reader import Reader
from gateway.ledger.stores.base import Store, StoreError, Unavailable
from gateway.ledger.stores.thread import StoreThread, resolve
from gateway.ledger.transaction import Transaction, Want
from gateway.ledger.writer import Writer
from gateway.log import fault, log
from gateway.refusal import Refusal

T = TypeVar("T")

PATIENCE = 1.5
_DELAY = 0.002
_BATCH = 256
_MOST_TURNS = 4
_QUEUE = 10_000
_BACKLOG = 50_000


class _Task(Struct, gc=False):
    rule: Callable[..., Any]
    arguments: tuple[Any, ...]
    wants: Sequence[Want]
    future: "asyncio.Future[Any]"
    queued_at: float
    must_run: bool
    ends_batch: bool

    @property
    def name(self) -> str:
        return getattr(self.rule, "func", self.rule).__name__

    def run(self, tx: Transaction) -> Any:
        return self.rule(tx, *self.arguments)


class Ledger:
    """A rule is a function of a `Transaction` and changes nothing else, as it may run more than once."""

    def __init__(
        self, store: Store, *, clock: Clock | None = None, worker: Callable[[], StoreThread] = StoreThread
    ) -> None:
        self.store = store
        self.available = True
        self._writer, self._thread = Writer(store, clock), worker()
        self.now = self._writer.now
        # Two readers, so that a long report never keeps a session from being stopped.
        self._readers = Reader(store, clock, worker()), Reader(store, clock, worker())
        self.read, self.read_for_admin = (reader.read for reader in self._readers)
        self.maintain, self.maintain_slowly = (reader.use for reader in self._readers)
        self._queue: list[_Task] = []
        self._backlog: list[_Task] = []
        self._draining: asyncio.Task[None] | None = None
        self._delayed: asyncio.TimerHandle | None = None
        self._shared: dict[Hashable, asyncio.Future[Any]] = {}
        self._stalled = False

    @property
    def busy(self) -> bool:
        return bool(self._draining or self._queue) and not self._stalled

    def run(self, rule: Callable[..., T], *arguments: Any, wants: Sequence[Want] = ()) -> "asyncio.Future[T]":
        """The rule's result once it is on disk, or `Unavailable` within `PATIENCE` seconds."""
        if len(self._queue) >= _QUEUE:
            raise Refusal("overloaded", "The gateway has too many calls waiting for its ledger.")
        return self._enqueue(rule, arguments, wants, must_run=False)

    def run_eventually(
        self, rule: Callable[..., T], *arguments: Any, wants: Sequence[Want] = ()
    ) -> "asyncio.Future[T | None]":
        """As `run`, but if the store is away the result is None, and the rule runs first when it is back."""
        return self._enqueue(rule, arguments, wants, must_run=True)

    def run_before_others(self, rule: Callable[..., T], *arguments: Any) -> "asyncio.Future[T | None]":
        """As `run_eventually`, but it is committed before any rule that is queued after it begins."""
        return self._enqueue(rule, arguments, (), must_run=True, ends_batch=True)

    def run_later(self, rule: Callable[..., Any], *arguments: Any, wants: Sequence[Want] = ()) -> None:
        """As `run_eventually`, for what nobody waits on. It lingers a moment, to share the next rule's commit."""
        self._enqueue(rule, arguments, wants, must_run=True, hurry=False)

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

    def _enqueue(
        self,
        rule: Callable[..., Any],
        arguments: Any,
        wants: Sequence[Want],
        *,
        must_run: bool,
        hurry: bool = True,
        ends_batch: bool = False,
    ) -> "asyncio.Future[Any]":
        loop = asyncio.get_running_loop()
        task = _Task(rule, arguments, wants, loop.create_future(), loop.time(), must_run, ends_batch)
        if self._stalled:
            self._fail([task], tried=False)
        else:
            self._queue.append(task)
            if hurry:
                self._draining = self._draining or loop.create_task(self._drain())
            elif not (self._draining or self._delayed):
                self._delayed = loop.call_later(_DELAY, self._start_delayed)
        return task.future

    def _start_delayed(self) -> None:
        self._delayed = None
        if self._queue:
            self._draining = self._draining or asyncio.create_task(self._drain())

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        while self._queue or (self._backlog and self.available):
            await self._let_gather()
            waiting_since = self._queue[0].queued_at if self._queue else loop.time()
            self._shared = {}
            batch = _take(self._backlog)
            if not (self._backlog or (batch and batch[-1].ends_batch)):  # what waited out an outage goes first
                batch += _take(self._queue)
            alarm = loop.call_at(waiting_since + PATIENCE, self._give_up, batch)
            try:
                results = await self._thread.submit(lambda: self._apply(batch))  # noqa: B023
            except StoreError as error:
                self._report(str(error))
                later, self._backlog = self._backlog, []
                self._fail(batch, tried=True)
                self._backlog += later
                if later or (batch and batch[-1].ends_batch):
                    self._fail_queue()  # it cannot go ahead of them
            else:
                self._report(None)
                for task, result in zip(batch, results, strict=True):
                    resolve(task.future, None if task.must_run and isinstance(result, Exception) else result)
            alarm.cancel()
            self._stalled = False
        self._draining = None

    async def _let_gather(self) -> None:
        """A commit costs as much as several calls, so wait for as long as each turn of the loop brings more."""
        for _ in range(_MOST_TURNS):
            if not 2 < (waiting := len(self._queue)) < _BATCH:  # a lone caller has a hold and its last outcome
                return
            await asyncio.sleep(0)
            if len(self._queue) == waiting:
                return

    def _apply(self, batch: list[_Task]) -> list[Any]:
        try:
            return self._writer.apply([(task.run, task.wants) for task in batch])
        except StoreError:
            raise
        except Exception as error:
            if len(batch) > 1:
                return [self._apply([task])[0] for task in batch]  # so that one faulty rule fails alone
            if batch[0].must_run or not isinstance(error, ValueError | LookupError):
                log.error("ledger rule failed", rule=batch[0].name, fault=fault(error))
            return [error]

    def _give_up(self, batch: list[_Task]) -> None:
        """Release everyone who waits. The batch itself may yet commit."""
        self._stalled = True
        self._report("no answer in time")
        for task in batch:
            resolve(task.future, None if task.must_run else Unavailable(maybe_written=True))
        self._fail_queue()

    def _fail_queue(self) -> None:
        waiting, self._queue, self._shared = self._queue, [], {}
        self._fail(waiting, tried=False)

    def _fail(self, tasks: list[_Task], *, tried: bool) -> None:
        for task in tasks:
            resolve(task.future, None if task.must_run else Unavailable(maybe_written=tried))
            if task.must_run and len(self._backlog) < _BACKLOG:
                self._backlog.append(task)
            elif task.must_run:
                log.error("outcome dropped: too many wait for the ledger", rule=task.name)

    def _report(self, failure: str | None) -> None:
        if failure and self.available:
            log.error("ledger unavailable", cause=failure)
        elif not failure and not self.available:
            log.info("ledger available again")
        self.available = not failure

    async def close(self) -> None:
        await self.run_eventually(lambda tx: None)
        if self._backlog:
            log.error("outcomes not written; their holds will become uncertain", count=len(self._backlog))
        closing = [self._thread.submit(self.store.close), *(reader.close() for reader in self._readers)]
        self._thread.stop()
        await asyncio.wait(closing, timeout=PATIENCE)


def _take(tasks: list[_Task]) -> list[_Task]:
    batch = tasks[:_BATCH]
    batch = batch[: next((at for at, task in enumerate(batch, 1) if task.ends_batch), None)]
    del tasks[: len(batch)]
    return batch

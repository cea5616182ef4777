import asyncio
import os
from functools import partial

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.clock import Clock
from gateway.guard import inquiries
from gateway.guard.guard import Guard
from gateway.ledger.ledger import Ledger
from gateway.ledger.opening import open_store
from gateway.ledger.replicas import HEARTBEAT
from gateway.ledger.store import StoreError
from gateway.policy.loading import load_policy
from gateway.policy.schema import Policy
from gateway.proxy.dispatch import Dispatcher

PolicyLike = Policy | str | os.PathLike[str] | None


class CostGuardMiddleware:
    """Prices each call to an ASGI app, refuses what no budget covers, and settles the rest.

    `policy` is the result of `load_policy`, or a path for it. `store` is `sqlite:///FILE` or `postgresql://…`, and
    defaults to a file in the user's data folder. `clock` replaces both the system's time and the store's.
    """

    def __init__(
        self, app: ASGIApp, policy: PolicyLike = None, *, store: str | None = None, clock: Clock | None = None
    ) -> None:
        self.app = app
        self.policy = policy if isinstance(policy, Policy) else load_policy(policy)
        self.forwards = False
        self._store = store
        self._clock = clock
        self._starting: asyncio.Task[Guard] | None = None
        self._dispatcher: Dispatcher | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._lifespan(scope, receive, send)
            return
        if self._dispatcher is None:
            await self.start()  # a mounted app gets no lifespan events
        assert self._dispatcher is not None
        await self._dispatcher(scope, receive, send)

    async def start(self) -> Guard:
        """Open the ledger and start watching. The lifespan or the first request does this unasked."""
        self._starting = starting = self._starting or asyncio.create_task(self._start())
        try:
            return await asyncio.shield(starting)
        except Exception:
            self._starting = None
            raise

    async def _start(self) -> Guard:
        ledger = await asyncio.to_thread(lambda: Ledger(open_store(self._store), clock=self._clock))
        guard = Guard(self.policy, ledger, clock=self._clock or Clock())
        guard.reloader.needs_base_url = self.forwards
        await guard.start()
        guard.repeat(partial(inquiries.answer_all, guard), HEARTBEAT)
        self._dispatcher = Dispatcher(self.app, guard)
        return guard

    async def stop(self) -> None:
        if starting := self._starting:
            self._starting = self._dispatcher = None
            await (await starting).stop()

    async def _lifespan(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def receive_and_follow() -> Message:
            message = await receive()
            try:
                await (self.start() if message["type"] == "lifespan.startup" else self.stop())
            except StoreError as error:  # unless told, a server takes this for an app without a lifespan, and serves
                await send({"type": f"{message['type']}.failed", "message": str(error)})
                raise
            return message

        await self.app(scope, receive_and_follow, send)

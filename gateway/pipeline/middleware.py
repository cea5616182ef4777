"""The gateway as an ASGI app: around the user's own app, or as a reverse proxy."""

import asyncio
import os
from functools import partial

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.clock import Clock
from gateway.ledger.ledger import Ledger
from gateway.ledger.replicas import HEARTBEAT
from gateway.ledger.stores import open_store
from gateway.ledger.stores.base import StoreError
from gateway.pipeline import inquiries
from gateway.pipeline.cors import for_pages
from gateway.pipeline.guard import guard
from gateway.pipeline.services import Services
from gateway.pipeline.values import Request
from gateway.policy.loading import load_policy, require_base_urls
from gateway.policy.schema import Policy
from gateway.transport.asgi import AppTransport
from gateway.transport.body import Body
from gateway.transport.client import HttpClient
from gateway.transport.interface import Transport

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
        self._client: HttpClient | None = HttpClient() if app is _no_app else None
        self._store = store
        self._clock = clock
        self._starting: asyncio.Task[Services] | None = None
        self._services: Services | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._lifespan(scope, receive, send)
            return
        services = self._services or await self.start()  # A mounted app gets no lifespan events.
        origins = services.context.policy.settings.cors_origins
        if origins and any(name == b"origin" for name, _ in scope["headers"]):
            await for_pages(partial(self._guard, services), origins)(scope, receive, send)
        else:
            await self._guard(services, scope, receive, send)

    async def _guard(self, services: Services, scope: Scope, receive: Receive, send: Send) -> None:
        if self._client:
            await _serve(services, scope, receive, send, self._client)
        else:
            async with AppTransport(self.app, scope, receive, send) as transport:
                await _serve(services, scope, receive, send, transport)

    async def start(self) -> Services:
        """Open the ledger and start watching. The lifespan or the first request does this unasked."""
        self._starting = starting = self._starting or asyncio.create_task(self._start())
        try:
            return await asyncio.shield(starting)
        except Exception:
            self._starting = None
            raise

    async def _start(self) -> Services:
        ledger = await asyncio.to_thread(lambda: Ledger(open_store(self._store), clock=self._clock))
        services = Services(self.policy, ledger, clock=self._clock or Clock())
        services.reloader.needs_base_url = self._client is not None
        await services.start()
        if not self.policy.run:
            services.context.repeat(partial(inquiries.answer_all, services), HEARTBEAT)
        self._services = services
        return services

    async def stop(self) -> None:
        if starting := self._starting:
            self._starting = self._services = None
            if self._client:
                self._client.close()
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


def create_app(
    policy: PolicyLike = None, *, store: str | None = None, clock: Clock | None = None
) -> CostGuardMiddleware:
    """The reverse proxy as an ASGI app. The arguments are those of `CostGuardMiddleware`."""
    app = CostGuardMiddleware(_no_app, policy, store=store, clock=clock)
    require_base_urls(app.policy)
    return app


async def _no_app(scope: Scope, receive: Receive, send: Send) -> None:
    """A proxy has no app behind it, so only lifespan events come here."""
    while (await receive())["type"] == "lifespan.startup":
        await send({"type": "lifespan.startup.complete"})
    await send({"type": "lifespan.shutdown.complete"})


async def _serve(services: Services, scope: Scope, receive: Receive, send: Send, transport: Transport) -> None:
    now = services.context.clock.now
    request = Request(scope, receive, send, Body(), transport, isinstance(transport, AppTransport), now())
    services.in_flight += 1
    try:
        if decision := await guard(services, request):
            services.decisions.finished(decision, now() - request.began)
    finally:
        services.in_flight -= 1
        request.body.close()

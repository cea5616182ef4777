"""What the steps of a request and the watchers share."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gateway.clock import Clock
from gateway.ledger.budgets import Limits
from gateway.ledger.ledger import Ledger
from gateway.ledger.records import Key, Payer, new_id
from gateway.log import fault, log
from gateway.providers.api import Api, ApiError, Clients
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.upstream import Upstream

T = TypeVar("T")

_UNNAMED = "secret-"


@dataclass
class Context:
    policy: CompiledPolicy
    ledger: Ledger
    clock: Clock
    clients: Clients
    replica: str = field(default_factory=new_id)
    keys: dict[str, Key] = field(default_factory=dict)  # Those made by command, by id.
    secrets: dict[str, str] = field(default_factory=dict)  # Callers' own, by account, while a watcher needs them.
    tasks: set["asyncio.Task[Any]"] = field(default_factory=set)

    def limits(self, provider: str, team: str, key: str) -> Limits:
        if provider not in self.policy.upstreams:
            return Limits()  # It has left the policy while one of its sessions runs on.
        return self.policy.limits(provider, team, self.keys[key].limits if key in self.keys else ())

    def limits_of(self, payer: Payer) -> Limits:
        return self.limits(payer.provider, payer.team, payer.key)

    def api(self, upstream: Upstream, secret: str, account: str = "") -> Api:
        url, settings = upstream.destination.base_url, upstream.settings
        api = Api(self.clients.get(url, settings.ca_file), url, settings.credential[0], secret)
        identity = account.partition("/")[2]
        api.identity = "" if identity.startswith(_UNNAMED) else identity
        return api

    def api_for(self, payer: Payer) -> tuple[Upstream, Api]:
        """The way to ask a provider about something that this payer started."""
        upstream = self.policy.upstreams.get(payer.provider)
        secret = self.secrets.get(payer.account) or (upstream.secret if upstream else "")
        if upstream is None or not secret:
            raise ApiError("its secret has not been seen since the gateway started")
        return upstream, self.api(upstream, secret, payer.account)

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def repeat(self, work: Callable[[], Awaitable[None]], seconds: float) -> None:
        async def forever() -> None:
            while True:
                await self.clock.sleep(seconds)
                await attempt(work)

        self.spawn(forever())

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self.tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, Refusal | ApiError):
            log.error("background task failed", fault=fault(error))


async def attempt(work: Callable[[], Awaitable[None]]) -> None:
    try:
        await work()
    except Refusal:
        pass  # The ledger is away, and has logged that itself.
    except Exception as error:
        log.error("background task failed", fault=fault(error))


def account_id(provider: str, identity: str | None, secret_digest: str) -> str:
    named = identity and identity.isprintable()
    return f"{provider}/{identity if named else _UNNAMED + secret_digest[:16]}"

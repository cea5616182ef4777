"""What the guard's parts share."""

import asyncio
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gateway.clock import Clock
from gateway.guard.rules import Rules, Site
from gateway.ledger.admission import Terms
from gateway.ledger.ledger import Ledger
from gateway.ledger.records import Key, Payer, new_id
from gateway.log import fault, log
from gateway.providers.api import Api, ApiError, Clients
from gateway.refusal import Refusal

T = TypeVar("T")

_UNNAMED = "secret-"


@dataclass
class Context:
    rules: Rules
    ledger: Ledger
    clock: Clock
    clients: Clients
    replica: str = field(default_factory=new_id)
    keys: dict[str, Key] = field(default_factory=dict)  # those made by command, by id
    secrets: dict[str, str] = field(default_factory=dict)  # callers' own, by account, while it has something to watch
    tasks: set["asyncio.Task[Any]"] = field(default_factory=set)

    def terms(self, provider: str, team: str, key: str) -> Terms:
        if provider not in self.rules.sites:
            return Terms()  # it has left the policy while a session of its runs on
        return self.rules.terms(provider, team, self.keys[key].limits if key in self.keys else ())

    def terms_of(self, payer: Payer) -> Terms:
        return self.terms(payer.provider, payer.team, payer.key)

    def api(self, site: Site, secret: str, account: str = "") -> Api:
        settings = site.settings
        api = Api(self.clients.get(settings.ca_file), settings.base_url or "", settings.credential[0], secret)
        identity = account.partition("/")[2]
        api.identity = "" if identity.startswith(_UNNAMED) else identity
        return api

    def reach(self, payer: Payer) -> tuple[Site, Api]:
        """The way to ask a provider about something that this payer started."""
        site = self.rules.sites.get(payer.provider)
        secret = self.secrets.get(payer.account) or (site.secret if site else "")
        if site is None or not secret:
            raise ApiError("its secret has not been seen since the gateway started")
        return site, self.api(site, secret, payer.account)

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self.tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, Refusal | ApiError):
            log.error("background task failed", fault=fault(error))


def account_id(provider: str, identity: str | None, secret_digest: str) -> str:
    named = identity and identity.isprintable()
    return f"{provider}/{identity if named else _UNNAMED + secret_digest[:16]}"

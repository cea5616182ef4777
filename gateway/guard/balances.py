"""When to read an account's balance. What a reading means is the ledger's business."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field

from cachetools import LRUCache, TTLCache

from gateway.guard.call import Answer
from gateway.guard.context import Context, account_id
from gateway.guard.rules import Site
from gateway.ledger import accounts, meters, unexplained
from gateway.ledger.accounts import Reading
from gateway.ledger.book import Book
from gateway.ledger.budgets import notice_of, notify
from gateway.ledger.records import Account, Link, Payer, digest
from gateway.log import log
from gateway.money import format_amount
from gateway.providers.api import ApiError
from gateway.providers.exchange import Reply

REJECTION_LIFETIME = 30
_NEVER = float("-inf")
_NAME_LIFETIME = 86400
_AFTER_LAST_CALL = 60
_WHILE_IDLE = 300


@dataclass
class View:
    """What this process knows of one account's reading."""

    account: str
    units: list[str]
    exempt: list[str] = field(default_factory=list)
    read_at: float = _NEVER
    tried_at: float = _NEVER
    dropped: bool = False
    failing: bool = False
    flight: "asyncio.Task[None] | None" = None
    reader: str = ""  # the secret that the flight uses


class Balances:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._now = context.clock.now
        self._views: LRUCache[str, View] = LRUCache(10_000)
        self._by_secret: LRUCache[tuple[str, str | None, str], View] = LRUCache(10_000)
        self._rejected: TTLCache[tuple[str, str], Answer] = TTLCache(2_000, REJECTION_LIFETIME, timer=self._now)
        self._any_rejected = False  # spares most gateways a slow look-up on every call

    async def view(self, site: Site, secret: str) -> View:
        """The account behind a secret, with a reading that is fresh if one can be had."""
        name = site.name, site.settings.base_url, secret
        view = self._by_secret.get(name)
        if view is None:
            # Until a reading names the account, the secret stands for it.
            view = self._by_secret[name] = View("", [site.settings.unit])
        if not site.adapter.has_balance:
            view.account = view.account or account_id(site.name, None, digest(secret))
            return view
        age, settings = self._now() - view.read_at, site.settings.balance
        if view.flight or view.dropped or not 0 <= age < settings.ttl:
            # While readings fail, calls go on with the last one and do not wait for the next.
            await self._refresh(site, secret, view, wait=not view.failing or age > settings.max_stale)
            view = self._by_secret.get(name, view)
        self._raise_if_rejected(site, secret)
        return view

    async def read_idle(self) -> None:
        """With no call to ask for a reading, the last charges and any spend from outside would go uncompared."""
        for (name, base_url, secret), view in list(self._by_secret.items()):
            site = self._context.rules.sites.get(name)
            if site and site.adapter.has_balance and site.settings.base_url == base_url and view.account:
                age = self._now() - max(view.read_at, view.tried_at)
                if age >= (_AFTER_LAST_CALL if view.dropped else _WHILE_IDLE if secret == site.secret else math.inf):
                    with suppress(Answer):
                        await self._refresh(site, secret, view, wait=False)

    def secret_with(self, site: Site, secret_digest: str) -> str:
        """A caller's own secret, if this process has seen it."""
        seen = (secret for name, _, secret in self._by_secret if name == site.name)
        return next((secret for secret in seen if digest(secret) == secret_digest), "")

    def known(self, site: Site, account: str) -> View:
        """An account for which there is no secret at hand to read with."""
        return self._views.get(account) or View(account, [site.settings.unit], read_at=self._now())

    async def read_again(self, site: Site, secret: str, view: View) -> bool:
        """Before a refusal, so that a top-up counts at once. True if there is a newer reading."""
        before = view.read_at
        await self._refresh(site, secret, view, wait=not view.failing)
        return view.read_at != before

    def is_stale(self, site: Site, view: View) -> bool:
        return view.failing and self._now() - view.read_at > site.settings.balance.max_stale

    def drop(self, account: str) -> None:
        if view := self._views.get(account):
            view.dropped = True

    def rejection(self, site: Site, secret: str) -> Answer | None:
        return self._rejected.get((site.name, secret)) if self._any_rejected else None

    def _raise_if_rejected(self, site: Site, secret: str) -> None:
        if rejected := self.rejection(site, secret):
            raise Answer(rejected.reason, rejected.reply, rejected.body)

    async def _refresh(self, site: Site, secret: str, view: View, *, wait: bool) -> None:
        self._raise_if_rejected(site, secret)
        if view.flight is None and not -60 < self._now() - view.tried_at < site.settings.balance.every:
            view.dropped, view.reader = False, secret
            view.flight = self._context.spawn(self._read(site, secret, view))
        if view.flight and wait:
            reader = view.reader
            await asyncio.shield(view.flight)
            if reader != secret and self.rejection(site, reader):
                await self._refresh(site, secret, view, wait=True)  # another secret's fault says nothing of ours

    async def _read(self, site: Site, secret: str, view: View) -> None:
        flying = view
        try:
            if not view.account:
                link, asked_at = await self._context.ledger.run(_named, _secret_digest(site, secret))
                if link is None:
                    await self._read_first(site, secret, view, asked_at)
                    return
                view = self._name(site, secret, view, link.payer.account)
            await self._read_in_turn(site, secret, view)
        except ApiError as error:
            self._failed(site, secret, view, error)
        finally:
            flying.flight = None

    async def _read_first(self, site: Site, secret: str, view: View, asked_at: float) -> None:
        api, began = self._context.api(site, secret), self._now()
        reading = await site.adapter.read_balance(api)
        identity = reading.identity
        with suppress(ApiError):
            identity = identity or await site.adapter.identify(api)
        payer = Payer(site.name, account_id(site.name, identity, digest(secret)))
        lag = site.settings.balance.lag
        await self._context.ledger.run(_apply_first, _secret_digest(site, secret), payer, reading, asked_at, lag)
        self._succeeded(self._name(site, secret, view, payer.account), reading, began)

    def _name(self, site: Site, secret: str, view: View, account: str) -> View:
        """Secrets of one account share a view, as they share a figure."""
        shared = self._by_secret[site.name, site.settings.base_url, secret] = self._views.setdefault(account, view)
        shared.account = account
        return shared

    async def _read_in_turn(self, site: Site, secret: str, view: View) -> None:
        ledger, settings = self._context.ledger, site.settings.balance
        while True:
            mine, account, now = await ledger.run(accounts.claim_reading, view.account, settings.every)
            if account.read_at:
                view.units, view.exempt = account.units or view.units, account.exempt
                view.read_at = self._now() - (now - account.read_at)
            if mine:
                break
            if account.failed or account.read_at >= account.claimed_at:  # another replica's reading serves
                view.failing, view.tried_at = account.failed, self._now() - (now - account.claimed_at)
                return
            await asyncio.sleep(0.05)  # its reading is on the way
        began = self._now()
        try:
            reading = await site.adapter.read_balance(self._context.api(site, secret))
        except ApiError as error:
            await ledger.land(accounts.reading_failed, view.account, _is_rejection(error))
            raise
        if account.live:
            await ledger.run(meters.catch_up, view.account)
        for text in await ledger.run(_apply, view.account, reading, now, settings.lag, account.live):
            log.warning("unexplained spend", account=view.account, detail=text)
        self._succeeded(view, reading, began)

    def _succeeded(self, view: View, reading: Reading, began: float) -> None:
        if view.failing:
            log.info("balance readable again", account=view.account)
        view.units, view.exempt = list(reading.amounts), list(reading.exempt)
        view.read_at, view.tried_at, view.failing = began, self._now(), False

    def _failed(self, site: Site, secret: str, view: View, error: ApiError) -> None:
        response = error.response
        if response is not None and _is_rejection(error):
            headers = [(b"content-type", response.headers.get("content-type", "text/plain").encode())]
            reply = Reply(response.status_code, headers)
            self._rejected[site.name, secret] = Answer("bad_key", reply, response.content[:4096])
            self._any_rejected = True
            if secret == site.secret:
                log.error("the provider rejects the policy's secret", provider=site.name)
            return
        if not view.failing:
            log.warning("balance unreadable", provider=site.name, account=view.account, cause=str(error))
        wait = response.headers.get("retry-after", "") if response is not None else ""
        view.failing, view.tried_at = True, self._now() + (min(int(wait), 59) if wait.isdecimal() else 0)


def _is_rejection(error: ApiError) -> bool:
    return error.status in (401, 403)


def _named(book: Book, secret_digest: str) -> tuple[Link | None, float]:
    return book.get(Link, f"secret:{secret_digest}"), book.now


def _apply(book: Book, id: str, reading: Reading, asked_at: float, lag: float, live: int) -> list[str]:
    """Returns the text of any new alert."""
    accounts.apply_reading(book, id, reading, asked_at, lag, live)
    account, texts = book.ensure(Account, id), []
    for unit, purse in account.purses.items():
        if not notice_of(book, "unexplained_spend", id) and (amount := unexplained.alarming(book, account, unit)):
            excess, charged = format_amount(amount), format_amount(unexplained.charged(purse, book.now))
            texts.append(
                f"In the last day, the balance of {id} fell by {excess} {unit} more than the {charged} that the ledger "
                "charged. Either a price is too low, or something spends without the gateway."
            )
            notify(book, "unexplained_spend", id, texts[-1], account=id, unexplained=excess, charged=charged, unit=unit)
    return texts


def _apply_first(book: Book, secret_digest: str, payer: Payer, reading: Reading, asked_at: float, lag: float) -> None:
    book.put(Link(id=f"secret:{secret_digest}", hold="", payer=payer, expires=book.now + _NAME_LIFETIME))
    accounts.apply_reading(book, payer.account, reading, asked_at, lag, None)


def _secret_digest(site: Site, secret: str) -> str:
    return digest(site.name, site.settings.base_url or "", secret)

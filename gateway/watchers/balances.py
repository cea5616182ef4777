"""Decides when to read each account's balance, and hands the readings to the ledger."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field

from cachetools import LRUCache, TTLCache

from gateway.billing import BalanceReading
from gateway.ledger import accounts, meters, unexplained
from gateway.ledger.notices import notice_of, notify
from gateway.ledger.records import Account, Owner, Payer, digest
from gateway.ledger.transaction import Transaction
from gateway.log import log
from gateway.money import format_amount
from gateway.providers.api import Api, ApiError
from gateway.refusal import KnownReply
from gateway.runtime.context import Context, account_id
from gateway.runtime.upstream import Upstream

REJECTION_LIFETIME = 30
_NEVER = float("-inf")
_NAME_LIFETIME = 86400
_AFTER_LAST_CALL = 60
_WHILE_IDLE = 300


@dataclass
class CachedAccount:
    """What this process knows of one account's reading."""

    account: str
    units: list[str]
    exempt: list[str] = field(default_factory=list)
    read_at: float = _NEVER
    tried_at: float = _NEVER
    outdated: bool = False
    failing: bool = False
    reading_task: "asyncio.Task[None] | None" = None
    reader: str = ""  # the secret that that task uses


class Balances:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._now = context.clock.now
        self._accounts: LRUCache[str, CachedAccount] = LRUCache(10_000)
        self._by_secret: LRUCache[tuple[str, str | None, str], CachedAccount] = LRUCache(10_000)
        self._rejected: TTLCache[tuple[str, str], KnownReply] = TTLCache(2_000, REJECTION_LIFETIME, timer=self._now)
        self._any_rejected = False  # spares most gateways a slow look-up on every call

    async def account(self, upstream: Upstream, secret: str) -> CachedAccount:
        """The account behind a secret, with a reading that is fresh if one can be had."""
        name = upstream.name, upstream.settings.base_url, secret
        cached = self._by_secret.get(name)
        if cached is None:
            # Until a reading names the account, the secret stands for it.
            cached = self._by_secret[name] = CachedAccount("", [upstream.settings.unit])
        if not upstream.abilities.balance:
            cached.account = cached.account or account_id(upstream.name, None, digest(secret))
            return cached
        age, settings = self._now() - cached.read_at, upstream.settings.balance
        if cached.reading_task or cached.outdated or not 0 <= age < settings.ttl:
            # While readings fail, calls go on with the last one and do not wait for the next.
            await self._refresh(upstream, secret, cached, wait=not cached.failing or age > settings.max_stale)
            cached = self._by_secret.get(name, cached)
        self._raise_if_rejected(upstream, secret)
        return cached

    async def read_idle(self) -> None:
        """With no call to ask for a reading, the last charges and any spend from outside would go uncompared."""
        for (name, base_url, secret), cached in list(self._by_secret.items()):
            upstream = self._context.policy.upstreams.get(name)
            if upstream and upstream.abilities.balance and upstream.settings.base_url == base_url and cached.account:
                age = self._now() - max(cached.read_at, cached.tried_at)
                if age >= (
                    _AFTER_LAST_CALL if cached.outdated else _WHILE_IDLE if secret == upstream.secret else math.inf
                ):
                    with suppress(KnownReply):
                        await self._refresh(upstream, secret, cached, wait=False)

    def secret_with(self, upstream: Upstream, secret_digest: str) -> str:
        """A caller's own secret, if this process has seen it."""
        seen = (secret for name, _, secret in self._by_secret if name == upstream.name)
        return next((secret for secret in seen if digest(secret) == secret_digest), "")

    def known(self, upstream: Upstream, account: str) -> CachedAccount:
        """An account for which there is no secret at hand to read with."""
        return self._accounts.get(account) or CachedAccount(account, [upstream.settings.unit], read_at=self._now())

    async def read_again(self, upstream: Upstream, secret: str, cached: CachedAccount) -> bool:
        """Before a refusal, so that a top-up counts at once. True if there is a newer reading."""
        before = cached.read_at
        await self._refresh(upstream, secret, cached, wait=not cached.failing)
        return cached.read_at != before

    def is_stale(self, upstream: Upstream, cached: CachedAccount) -> bool:
        return cached.failing and self._now() - cached.read_at > upstream.settings.balance.max_stale

    def mark_outdated(self, account: str) -> None:
        if cached := self._accounts.get(account):
            cached.outdated = True

    def rejection(self, upstream: Upstream, secret: str) -> KnownReply | None:
        return self._rejected.get((upstream.name, secret)) if self._any_rejected else None

    def _raise_if_rejected(self, upstream: Upstream, secret: str) -> None:
        if rejected := self.rejection(upstream, secret):
            raise KnownReply(rejected.reason, rejected.status, rejected.headers, rejected.body)

    async def _refresh(self, upstream: Upstream, secret: str, cached: CachedAccount, *, wait: bool) -> None:
        self._raise_if_rejected(upstream, secret)
        if cached.reading_task is None and not -60 < self._now() - cached.tried_at < upstream.settings.balance.every:
            cached.outdated, cached.reader = False, secret
            cached.reading_task = self._context.spawn(self._read(upstream, secret, cached))
        if cached.reading_task and wait:
            reader = cached.reader
            await asyncio.shield(cached.reading_task)
            if reader != secret and self.rejection(upstream, reader):
                await self._refresh(upstream, secret, cached, wait=True)  # another secret's fault says nothing of ours

    async def _read(self, upstream: Upstream, secret: str, cached: CachedAccount) -> None:
        started_for = cached
        try:
            if not cached.account:
                owner, asked_at = await self._context.ledger.run(_named, _secret_digest(upstream, secret))
                if owner is None:
                    await self._read_first(upstream, secret, cached, asked_at)
                    return
                cached = self._name(upstream, secret, cached, owner.payer.account)
            await self._read_in_turn(upstream, secret, cached)
        except ApiError as error:
            self._failed(upstream, secret, cached, error)
        finally:
            started_for.reading_task = None

    async def _read_first(self, upstream: Upstream, secret: str, cached: CachedAccount, asked_at: float) -> None:
        api, began = self._context.api(upstream, secret), self._now()
        reading = await _read_balance(upstream, api)
        identity = reading.identity
        with suppress(ApiError):
            if not identity and upstream.abilities.account_id:
                identity = await upstream.abilities.account_id.read_account_id(api)
        payer = Payer(upstream.name, account_id(upstream.name, identity, digest(secret)))
        lag = upstream.settings.balance.lag
        await self._context.ledger.run(_apply_first, _secret_digest(upstream, secret), payer, reading, asked_at, lag)
        self._succeeded(self._name(upstream, secret, cached, payer.account), reading, began)

    def _name(self, upstream: Upstream, secret: str, cached: CachedAccount, account: str) -> CachedAccount:
        """Secrets of one account share one entry, as they share a figure."""
        shared = self._by_secret[upstream.name, upstream.settings.base_url, secret] = self._accounts.setdefault(
            account, cached
        )
        shared.account = account
        return shared

    async def _read_in_turn(self, upstream: Upstream, secret: str, cached: CachedAccount) -> None:
        ledger, settings = self._context.ledger, upstream.settings.balance
        while True:
            mine, account, now = await ledger.run(accounts.claim_reading, cached.account, settings.every)
            if account.read_at:
                cached.units, cached.exempt = account.units or cached.units, account.exempt
                cached.read_at = self._now() - (now - account.read_at)
            if mine:
                break
            if account.failed or account.read_at >= account.claimed_at:  # another replica's reading serves
                cached.failing, cached.tried_at = account.failed, self._now() - (now - account.claimed_at)
                return
            await asyncio.sleep(0.05)  # its reading is on the way
        began = self._now()
        try:
            reading = await _read_balance(upstream, self._context.api(upstream, secret))
        except ApiError as error:
            await ledger.run_eventually(accounts.reading_failed, cached.account, _is_rejection(error))
            raise
        if account.live:
            await ledger.run(meters.catch_up, cached.account)
        for text in await ledger.run(_apply, cached.account, reading, now, settings.lag, account.live):
            log.warning("unexplained spend", account=cached.account, detail=text)
        self._succeeded(cached, reading, began)

    def _succeeded(self, cached: CachedAccount, reading: BalanceReading, began: float) -> None:
        if cached.failing:
            log.info("balance readable again", account=cached.account)
        cached.units, cached.exempt = list(reading.amounts), list(reading.exempt)
        cached.read_at, cached.tried_at, cached.failing = began, self._now(), False

    def _failed(self, upstream: Upstream, secret: str, cached: CachedAccount, error: ApiError) -> None:
        response = error.response
        if response is not None and _is_rejection(error):
            headers = [(b"content-type", response.headers.get("content-type", "text/plain").encode())]
            self._rejected[upstream.name, secret] = KnownReply(
                "bad_key", response.status_code, headers, response.content[:4096]
            )
            self._any_rejected = True
            if secret == upstream.secret:
                log.error("the provider rejects the policy's secret", provider=upstream.name)
            return
        if not cached.failing:
            log.warning("balance unreadable", provider=upstream.name, account=cached.account, cause=str(error))
        wait = response.headers.get("retry-after", "") if response is not None else ""
        cached.failing, cached.tried_at = True, self._now() + (min(int(wait), 59) if wait.isdecimal() else 0)


async def _read_balance(upstream: Upstream, api: Api) -> BalanceReading:
    if upstream.abilities.balance is None:
        raise ApiError("the provider has no balance")
    return await upstream.abilities.balance.read_balance(api)


def _is_rejection(error: ApiError) -> bool:
    return error.status in (401, 403)


def _named(tx: Transaction, secret_digest: str) -> tuple[Owner | None, float]:
    return tx.get(Owner, f"secret:{secret_digest}"), tx.now


def _apply(tx: Transaction, id: str, reading: BalanceReading, asked_at: float, lag: float, live: int) -> list[str]:
    """Returns the text of any new alert."""
    accounts.apply_reading(tx, id, reading, asked_at, lag, live)
    account, texts = tx.ensure(Account, id), []
    for unit, funds in account.funds.items():
        if not notice_of(tx, "unexplained_spend", id) and (amount := unexplained.alarming(tx, account, unit)):
            excess, charged = format_amount(amount), format_amount(unexplained.charged(funds, tx.now))
            texts.append(
                f"In the last day, the balance of {id} fell by {excess} {unit} more than the {charged} that the ledger "
                "charged. Either a price is too low, or something spends without the gateway."
            )
            notify(tx, "unexplained_spend", id, texts[-1], account=id, unexplained=excess, charged=charged, unit=unit)
    return texts


def _apply_first(
    tx: Transaction, secret_digest: str, payer: Payer, reading: BalanceReading, asked_at: float, lag: float
) -> None:
    tx.put(Owner(id=f"secret:{secret_digest}", hold="", payer=payer, expires=tx.now + _NAME_LIFETIME))
    accounts.apply_reading(tx, payer.account, reading, asked_at, lag, None)


def _secret_digest(upstream: Upstream, secret: str) -> str:
    return digest(upstream.name, upstream.settings.base_url or "", secret)

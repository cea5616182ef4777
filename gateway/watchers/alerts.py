"""Sends the ledger's notices to a webhook or to Slack, apart from any call."""

import asyncio
import hashlib
import hmac
from collections import Counter
from html import escape

import httpx
import msgspec

from gateway.clock import timestamp
from gateway.ledger.notices import notice_of, notify
from gateway.ledger.records import Account, Notice
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.log import log
from gateway.money import divide_up, format_amount
from gateway.policy.schema import Alerts, Policy
from gateway.runtime.context import Context

_TIMEOUT = 10.0
_CLAIM = 30.0  # other replicas leave a notice alone for this long
_AT_ONCE = 20
_LONGEST_RETRY = 600
_BURN_SPAN = 600
_LEAST_HISTORY = 3600
_LEAST_CALLS = 5

Finding = tuple[str, str, str, dict[str, str]]  # event, what makes it happen once, text, details


class Alerter:
    def __init__(self, context: Context) -> None:
        self._context = context
        context.repeat(self.deliver, 1)
        context.repeat(self.check_burn, 30)

    async def check_burn(self) -> None:
        policy = self._context.policy.settings
        if _channels(policy.alerts):
            found = await self._context.ledger.read_for_admin(_burn_spikes, policy.alerts.burn_factor)
            if found:
                await self._context.ledger.run(_notify_all, found)

    async def deliver(self) -> None:
        ledger, policy = self._context.ledger, self._context.policy.settings
        if not (channels := _channels(policy.alerts)):
            return
        low, due = await ledger.read_for_admin(lambda tx: (_low_balances(tx, policy), _due(tx, channels)))
        if low:
            await ledger.run(_notify_all, low)
        for notice in await ledger.run(_claim, due, channels) if due else ():
            self._context.spawn(self._send(notice, policy.alerts))

    async def _send(self, notice: Notice, alerts: Alerts) -> None:
        channels = [channel for channel in _channels(alerts) if channel not in notice.delivered]
        sent = await asyncio.gather(*(self._post(notice, alerts, channel) for channel in channels))
        delivered = [channel for channel, arrived in zip(channels, sent, strict=True) if arrived]
        await self._context.ledger.run_eventually(_record_attempt, notice.id, delivered)

    async def _post(self, notice: Notice, alerts: Alerts, channel: str) -> bool:
        headers = {"content-type": "application/json"}
        if channel == "webhook" and alerts.webhook:
            url, now = alerts.webhook.url, int(self._context.ledger.now())
            about = {"id": notice.id, "event": notice.event, "at": timestamp(int(notice.at)), "text": notice.text}
            body = msgspec.json.encode(about | {"details": notice.details})
            signature = hmac.new(
                alerts.webhook.secret.get_secret_value().encode(), b"%d.%s" % (now, body), hashlib.sha256
            )
            headers["x-creditgate-signature"] = f"t={now},v1={signature.hexdigest()}"
        else:
            assert alerts.slack is not None
            url, body = alerts.slack, msgspec.json.encode({"text": escape(notice.text, quote=False), "mrkdwn": False})
        try:
            async with asyncio.timeout(_TIMEOUT):
                address = url.get_secret_value()
                response = await self._context.clients.get(address).post(address, content=body, headers=headers)
            cause = "" if response.is_success else f"status {response.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            cause = type(error).__name__  # its message would show the URL, which is a secret
        if cause:
            log.warning("alert not delivered; it will be retried", channel=channel, alert=notice.event, cause=cause)
        return not cause


def _channels(alerts: Alerts) -> list[str]:
    return [name for name in ("webhook", "slack") if getattr(alerts, name)]


def _is_due(notice: Notice, channels: list[str], now: float) -> bool:
    return notice.due <= now and any(channel not in notice.delivered for channel in channels)


def _due(tx: Transaction, channels: list[str]) -> list[str]:
    notices = sorted(tx.scan(Notice), key=lambda notice: notice.at)
    return [notice.id for notice in notices if _is_due(notice, channels, tx.now)][:_AT_ONCE]


def _claim(tx: Transaction, ids: list[str], channels: list[str]) -> list[Notice]:
    claimed = [notice for id in ids if (notice := tx.get(Notice, id)) and _is_due(notice, channels, tx.now)]
    for notice in claimed:
        notice.due = tx.now + _CLAIM
        tx.put(notice)
    return claimed


def _record_attempt(tx: Transaction, id: str, delivered: list[str]) -> None:
    if notice := tx.get(Notice, id):
        notice.delivered = sorted({*notice.delivered, *delivered})
        notice.due = tx.now + min(2 ** min(notice.attempts, 10), _LONGEST_RETRY)
        notice.attempts += 1
        tx.put(notice)


def _notify_all(tx: Transaction, found: list[Finding]) -> None:
    for event, once, text, details in found:
        notify(tx, event, once, text, **details)


def _roughly(amount: int) -> str:
    """Three decimal places, or three digits of a smaller amount, so that nothing above zero shows as zero."""
    return format_amount(round(amount, max(-6, 3 - len(str(abs(amount))))))


def _low_balances(tx: Transaction, policy: Policy) -> list[Finding]:
    found: list[Finding] = []
    for account in tx.scan(Account):
        provider = policy.providers.get(account.id.partition("/")[0])
        funds = account.funds.get(provider.unit) if provider else None
        if provider and funds and funds.figure is not None and tx.now - account.read_at < 86400:
            # Money that is only held may come back.
            balance = funds.figure + funds.reserved
            low = provider.keep if provider.balance.low is None else provider.balance.low
            # A balance stays low for long, and must not take the write lock every second.
            if balance <= low and not notice_of(tx, "low_balance", account.id):
                details = {"account": account.id, "balance": format_amount(balance), "unit": provider.unit}
                text = f"Account {account.id} is down to {_roughly(balance)} {provider.unit}."
                found.append(("low_balance", account.id, text, details))
    return found


def _burn_spikes(tx: Transaction, factor: int) -> list[Finding]:
    """The last ten minutes against the day before them."""
    since, hour = tx.now - _BURN_SPAN, int(tx.now // 3600)
    recent: Counter[tuple[str, str]] = Counter()
    usual: Counter[tuple[str, str]] = Counter()
    calls: Counter[tuple[str, str]] = Counter()
    first: dict[tuple[str, str], float] = {}
    for row in usage.sums(tx.store, int(since), FOREVER, ("account", "team", "operation"), step=usage.MINUTE):
        recent[row.account, row.unit] += row.spent
        calls[row.account, row.unit] += max(row.calls, 1)
    day_before = divide_up(int(since) - 86400, usage.QUARTER) * usage.QUARTER
    for row in (
        usage.sums(tx.store, day_before, day_before + 2 * 86400, ("account",), step=usage.QUARTER) if recent else ()
    ):
        usual[row.account, row.unit] += row.spent
        first[row.account, row.unit] = min(row.at, first.get((row.account, row.unit), row.at))
    found: list[Finding] = []
    for (account, unit), spent in recent.items():
        history = int(since - first.get((account, unit), since))
        before = usual[account, unit] - spent
        enough = history >= _LEAST_HISTORY and calls[account, unit] >= _LEAST_CALLS
        # One burst is one alert, even if it spans the turn of an hour.
        earlier = notice_of(tx, "burn_rate", f"{account} {unit} {hour - 1}")
        reported = earlier and tx.now - earlier.at < 3600
        if enough and not reported and spent * history > factor * before * _BURN_SPAN:
            normal = _roughly(before * _BURN_SPAN // history)
            details = {"account": account, "spent": format_amount(spent), "usual": normal, "unit": unit}
            text = f"Account {account} spent {_roughly(spent)} {unit} in ten minutes; the usual is {normal}."
            found.append(("burn_rate", f"{account} {unit} {hour}", text, details))
    return found

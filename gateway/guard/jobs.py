"""Follows background jobs to their end, from polls that pass through or by polling when no one does."""

import math
from contextlib import suppress
from dataclasses import dataclass

from gateway.guard.balances import Balances
from gateway.guard.call import Call
from gateway.guard.context import Context
from gateway.guard.pace import Pace
from gateway.guard.rules import Site
from gateway.ledger.records import Hold, Job
from gateway.ledger.settlement import JobEnd, finish_job
from gateway.log import log
from gateway.money import as_number
from gateway.providers.api import ApiError
from gateway.providers.exchange import Reply

_QUICK_PATIENCE = 120.0


@dataclass
class _Followed:
    hold: Hold
    job: Job
    since: float
    heard_at: float
    polling: bool = False


class Jobs:
    def __init__(self, context: Context, balances: Balances) -> None:
        self._context = context
        self._balances = balances
        self._pace = Pace(context.clock)
        self._mine: dict[str, _Followed] = {}
        self._open: dict[tuple[str, str], dict[str, Hold]] = {}  # every replica's, by provider and the provider's id

    def reset(self, holds: list[Hold]) -> None:
        """Take `holds` as all the jobs that are open, and poll those of ours that are due."""
        self._open = {}
        still_mine = {hold.id for hold in holds if hold.owner == self._context.replica}
        self._mine = {id: followed for id, followed in self._mine.items() if id in still_mine}
        for hold in holds:
            self.follow(hold)
        for followed in self._mine.values():
            site = self._context.rules.sites.get(followed.hold.payer.provider)
            if site and not followed.polling and self._is_due(site, followed):
                followed.polling = True
                self._context.spawn(self._poll(site, followed))

    def follow(self, hold: Hold) -> None:
        assert hold.job is not None
        self._open.setdefault((hold.payer.provider, hold.job.ref), {})[hold.id] = hold
        if hold.owner == self._context.replica and hold.id not in self._mine:
            now = self._context.clock.now()
            self._mine[hold.id] = _Followed(hold, hold.job, now, now)

    def polled_by(self, call: Call) -> list[Hold]:
        """The open jobs that a call asks about. Any other poll stays clear of the ledger."""
        ids = call.request.ids
        return list(self._open.get((call.place.site.name, ids[0]), {}).values()) if ids else []

    async def overhear(self, call: Call, reply: Reply, asked_about: list[Hold]) -> None:
        for hold in asked_about:
            if hold.id in self._mine:
                self._mine[hold.id].heard_at = call.began
        await self._finish(asked_about, call.place.site.adapter.jobs_ended(call.request, reply))

    async def _finish(self, asked_about: list[Hold], ends: list[JobEnd]) -> None:
        # Only jobs known before the question was put: a later one may have taken over the same id.
        for hold, end in ((hold, end) for hold in asked_about for end in ends if _same(hold.job, end.job)):
            self._mine.pop(hold.id, None)
            if settled := await self._context.ledger.land(finish_job, hold.id, end):
                self._balances.drop(hold.payer.account)
                event = "job refunded" if end.failed else "job settled"
                log.info(event, id=hold.id, operation=hold.operation, cost=as_number(settled.amount), unit=hold.unit)

    def _is_due(self, site: Site, followed: _Followed) -> bool:
        interval = site.settings.jobs.check_every
        if site.adapter.quick_jobs:
            interval = min(interval, (followed.heard_at - followed.since) / 2)
        return self._context.clock.now() - followed.heard_at >= interval

    async def _poll(self, site: Site, followed: _Followed) -> None:
        clock, hold = self._context.clock, followed.hold
        patience = followed.since + _QUICK_PATIENCE - clock.now() if site.adapter.quick_jobs else math.inf
        turn = self._pace.book(hold.payer.account, site.adapter.polls_a_minute, patience)
        if turn is None:
            await self._finish([hold], [JobEnd(followed.job)])  # the charge stands as it is
            return
        if turn:
            await clock.sleep(turn)
        followed.heard_at = clock.now()
        try:
            with suppress(ApiError):
                if hold.id in self._mine:
                    _, api = self._context.reach(hold.payer)
                    await self._finish([hold], await site.adapter.read_job(api, followed.job))
        finally:
            followed.polling = False


def _same(one: Job | None, other: Job) -> bool:
    return one is not None and (one.kind, one.ref, one.detail) == (other.kind, other.ref, other.detail)

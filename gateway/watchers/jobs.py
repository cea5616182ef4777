"""Follows background jobs to their end, from polls that pass through or by polling when no one does."""

import math
from contextlib import suppress
from dataclasses import dataclass

from gateway.billing import Job, JobResult
from gateway.ledger.admission import records_of
from gateway.ledger.records import Hold
from gateway.ledger.settlement import finish_job
from gateway.log import log
from gateway.money import as_number
from gateway.providers.api import ApiError
from gateway.providers.calls import Call
from gateway.providers.protocols import HasJobs
from gateway.runtime.context import Context
from gateway.runtime.upstream import Route, Upstream
from gateway.watchers.balances import Balances
from gateway.watchers.poll_rate import PollRate

_QUICK_PATIENCE = 120.0


@dataclass
class _Followed:
    hold: Hold
    job: Job
    since: float
    polled_at: float
    polling: bool = False


class Jobs:
    def __init__(self, context: Context, balances: Balances) -> None:
        self._context = context
        self._balances = balances
        self._poll_rate = PollRate(context.clock)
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
            upstream = self._context.policy.upstreams.get(followed.hold.payer.provider)
            if (
                upstream
                and (jobs := upstream.abilities.of(followed.hold.operation).jobs)
                and self._is_due(upstream, jobs, followed)
            ):
                followed.polling = True
                self._context.spawn(self._poll(jobs, followed))

    def follow(self, hold: Hold) -> None:
        assert hold.job is not None
        self._open.setdefault((hold.payer.provider, hold.job.ref), {})[hold.id] = hold
        if hold.owner == self._context.replica and hold.id not in self._mine:
            now = self._context.clock.now()
            self._mine[hold.id] = _Followed(hold, hold.job, now, now)

    def polled_by(self, route: Route, call: Call) -> list[Hold]:
        """The open jobs that a call asks about. Any other poll stays clear of the ledger."""
        jobs = route.abilities.jobs
        is_poll = jobs and call.ids and call.operation in jobs.job_polls
        return list(self._open.get((route.upstream.name, call.ids[0]), {}).values()) if is_poll else []

    async def on_reply(self, asked_about: list[Hold], asked_at: float, ends: list[JobResult]) -> None:
        """Take in what the reply to a caller's own poll said."""
        for hold in asked_about:
            if hold.id in self._mine:
                self._mine[hold.id].polled_at = asked_at
        await self._finish(asked_about, ends)

    async def _finish(self, asked_about: list[Hold], ends: list[JobResult]) -> None:
        # Only jobs known before the question was put: a later one may have taken over the same id.
        for hold, end in ((hold, end) for hold in asked_about for end in ends if _same(hold.job, end.job)):
            self._mine.pop(hold.id, None)
            wants = records_of(hold, self._context.limits_of(hold.payer), hold.at)
            if settled := await self._context.ledger.run_eventually(finish_job, hold.id, end, wants=wants):
                self._balances.mark_outdated(hold.payer.account)
                event = "job refunded" if end.failed else "job settled"
                log.info(event, id=hold.id, operation=hold.operation, cost=as_number(settled.amount), unit=hold.unit)

    def _is_due(self, upstream: Upstream, jobs: HasJobs, followed: _Followed) -> bool:
        interval = upstream.settings.jobs.check_every
        if jobs.jobs_end_in_seconds:
            interval = min(interval, (followed.polled_at - followed.since) / 2)
        return not followed.polling and self._context.clock.now() - followed.polled_at >= interval

    async def _poll(self, jobs: HasJobs, followed: _Followed) -> None:
        clock, hold = self._context.clock, followed.hold
        patience = followed.since + _QUICK_PATIENCE - clock.now() if jobs.jobs_end_in_seconds else math.inf
        turn = self._poll_rate.take_turn(hold.payer.account, jobs.job_reads_a_minute, patience)
        if turn is None:
            await self._finish([hold], [JobResult(followed.job)])  # the charge stands as it is
            return
        if turn:
            await clock.sleep(turn)
        followed.polled_at = clock.now()
        try:
            with suppress(ApiError):
                if hold.id in self._mine:
                    _, api = self._context.api_for(hold.payer)
                    await self._finish([hold], await jobs.read_job(api, followed.job))
        finally:
            followed.polling = False


def _same(one: Job | None, other: Job) -> bool:
    return one is not None and (one.kind, one.ref, one.detail) == (other.kind, other.ref, other.detail)

"""Resolves uncertain charges from a provider's usage history.

The history is best-effort, so a row confirms a charge but a missing row disproves nothing: those wait for an operator.
"""

from contextlib import suppress

from gateway.guard.context import Context
from gateway.ledger.book import Book
from gateway.ledger.records import Hold, Job
from gateway.ledger.settlement import Outcome, settle
from gateway.log import log
from gateway.policy.pricing import rows
from gateway.providers.api import ApiError
from gateway.providers.exchange import Charge
from gateway.refusal import Refusal

PATIENCE = 3600.0
_CLOCK_SLACK = 5.0
_ROWS_WITHIN = 120.0


class Doubts:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._asking: set[str] = set()
        self.open: dict[str, list[Hold]] = {}  # by account

    def attend(self, account: str) -> None:
        if account not in self._asking:
            self._asking.add(account)
            self._context.spawn(self._ask_while_needed(account))

    async def _ask_while_needed(self, account: str) -> None:
        try:
            while (holds := self.open.get(account)) and (
                site := self._context.rules.sites.get(holds[0].payer.provider)
            ):
                await self._context.clock.sleep(site.settings.jobs.check_every)
                with suppress(ApiError, Refusal):
                    await self._ask(self.open.get(account, []))
        finally:
            self._asking.discard(account)

    async def _ask(self, holds: list[Hold]) -> None:
        if not holds:
            return
        site, api = self._context.reach(holds[0].payer)
        times = [hold.at for hold in holds]
        charges = await site.adapter.read_usage(api, min(times) - 2 * _ROWS_WITHIN, max(times) + _ROWS_WITHIN) or []
        with_jobs = [(charge, site.adapter.job_behind(charge)) for charge in charges]
        for hold in holds if charges else ():
            cost = site.settings.operations[hold.operation].cost if hold.operation in site.settings.operations else None
            # The history shows what a job was charged at submit, which a price by the minute corrects later.
            estimated = cost is not None and any(price.per_minute for price in rows(cost).values())
            if await self._context.ledger.run(_confirm, hold.id, with_jobs, estimated):
                log.info("uncertain charge confirmed", id=hold.id, operation=hold.operation)


def _confirm(book: Book, id: str, charges: list[tuple[Charge, Job | None]], estimated: bool) -> bool:
    """Post the hold if the provider shows more charges like it than other calls can account for."""
    hold = book.get(Hold, id)
    if hold is None or hold.state != "uncertain":
        return False
    since, until = hold.at - _CLOCK_SLACK, hold.at + _ROWS_WITHIN
    alike = [
        (charge, job)
        for charge, job in charges
        if (charge.operation, charge.amount) == (hold.operation, hold.amount) and since <= charge.at <= until
    ]
    if not alike:
        return False
    nearby = [*book.store.entries(since - _ROWS_WITHIN, account=hold.payer.account), *book.entries]
    others: set[str] = set()
    for entry in nearby:
        if entry.operation == hold.operation and entry.account == hold.payer.account and entry.at <= until:
            if entry.kind == "void" or (entry.kind == "post" and entry.written < since):
                others.discard(entry.hold)
            elif hold.amount in (entry.held, entry.spent) and entry.hold != id:
                others.add(entry.hold)
    if len(alike) <= len(others):
        return False
    # With a single row there is no doubt which job it paid for.
    job = alike[0][1] if len(alike) == 1 else None
    settle(book, id, Outcome("post", "found in the provider's usage history", job=job, estimated=estimated))
    return True

"""Resolves uncertain charges from a provider's usage history.

The history is best-effort, so a row confirms a charge but a missing row disproves nothing: those wait for an operator.
"""

from contextlib import suppress

from gateway.billing import Outcome, UsageRow
from gateway.ledger.records import Hold
from gateway.ledger.settlement import settle
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.log import log
from gateway.policy.costs import rows
from gateway.providers.api import ApiError
from gateway.refusal import Refusal
from gateway.runtime.context import Context

PATIENCE = 3600.0
_CLOCK_SLACK = 5.0
_ROWS_WITHIN = 120.0


class UncertainCharges:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._asking: set[str] = set()
        self.open: dict[str, list[Hold]] = {}  # by account

    def watch(self, account: str) -> None:
        if account not in self._asking:
            self._asking.add(account)
            self._context.spawn(self._ask_while_needed(account))

    async def _ask_while_needed(self, account: str) -> None:
        try:
            while (holds := self.open.get(account)) and (
                upstream := self._context.policy.upstreams.get(holds[0].payer.provider)
            ):
                await self._context.clock.sleep(upstream.settings.jobs.check_every)
                with suppress(ApiError, Refusal):
                    await self._ask(self.open.get(account, []))
        finally:
            self._asking.discard(account)

    async def _ask(self, holds: list[Hold]) -> None:
        if not holds:
            return
        upstream, api = self._context.api_for(holds[0].payer)
        if (history := upstream.abilities.usage) is None:
            return
        times = [hold.at for hold in holds]
        charges = await history.read_usage(api, min(times) - 2 * _ROWS_WITHIN, max(times) + _ROWS_WITHIN)
        for hold in holds if charges else ():
            cost = upstream.route(hold.operation, "/").operation.cost
            # The history shows what a job was charged at submit, which a price by the minute corrects later.
            estimated = cost is not None and any(price.per_minute for price in rows(cost).values())
            if await self._context.ledger.run(_confirm, hold.id, charges, estimated):
                log.info("uncertain charge confirmed", id=hold.id, operation=hold.operation)


def _confirm(tx: Transaction, id: str, charges: list[UsageRow], estimated: bool) -> bool:
    """Post the hold if the provider shows more charges like it than other calls can account for."""
    hold = tx.get(Hold, id)
    if hold is None or hold.state != "uncertain":
        return False
    since, until = hold.at - _CLOCK_SLACK, hold.at + _ROWS_WITHIN
    alike = [
        charge
        for charge in charges
        if (charge.operation, charge.amount) == (hold.operation, hold.amount) and since <= charge.at <= until
    ]
    if not alike or since - _ROWS_WITHIN < usage.pruned_before(tx.store):
        return False
    nearby = [*tx.store.entries(since - _ROWS_WITHIN, account=hold.payer.account), *tx.entries]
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
    job = alike[0].job if len(alike) == 1 else None
    settle(tx, id, Outcome("post", "found in the provider's usage history", job=job, estimated=estimated))
    return True

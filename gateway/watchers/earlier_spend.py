"""Before a policy applies, counts what was already spent into its new budgets, so that no call has to."""

from contextlib import suppress

from gateway.ledger import tracking
from gateway.ledger.published_budgets import unit_of
from gateway.ledger.records import Limit, Scope
from gateway.ledger.transaction import Transaction
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.context import Context

_PATIENCE = 600
_PAGE = 500


async def count_earlier_spend(context: Context, policy: CompiledPolicy) -> None:
    published, ledger = policy.published(), context.ledger
    budgets = [(limit, unit_of(limit, published)) for limit in published.limits if not limit.is_plain]
    if not budgets:
        return
    with suppress(Refusal):  # If the ledger is away, the first call to need a budget counts it.
        for limit, unit in await ledger.read_for_admin(_uncounted, budgets, patience=_PATIENCE):
            tracked = await ledger.run(tracking.track, limit, unit)
            lacking = await ledger.read_for_admin(tracking.differences, tracked, patience=_PATIENCE)
            while lacking:
                page = [lacking.pop()]
                while lacking and (len(page) < _PAGE or lacking[-1].value == page[-1].value):
                    page.append(lacking.pop())
                await ledger.run(tracking.add_differences, tracked, page)
            await ledger.run(tracking.finish, tracked)


def _uncounted(tx: Transaction, budgets: list[tuple[Limit, str]]) -> list[tuple[Limit, str]]:
    tx.prefetch((Scope, limit.scope_id) for limit, _ in budgets)
    return [budget for budget in budgets if tracking.needs_counting(tx, *budget)]

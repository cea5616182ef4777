"""Before a policy applies, counts what was already spent into its new budgets, so that no call has to."""

from contextlib import suppress
from tempfile import SpooledTemporaryFile
from typing import IO

import msgspec

from gateway.ledger import tracking
from gateway.ledger.differences import Difference, differences
from gateway.ledger.ledger import Ledger
from gateway.ledger.published_budgets import unit_of
from gateway.ledger.records import Limit, Scope, TrackedBudget
from gateway.ledger.transaction import Transaction
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.context import Context

_PATIENCE = 600
_PAGE = 500
_MOST_IN_MEMORY = 1 << 20


async def count_earlier_spend(context: Context, policy: CompiledPolicy) -> None:
    published, ledger = policy.published(), context.ledger
    budgets = [(limit, unit_of(limit, published)) for limit in published.limits if not limit.is_plain]
    if not budgets:
        return
    # If the ledger is away or the disk is full, the first call to need a budget counts it.
    with suppress(Refusal, OSError):
        for limit, unit in await ledger.read_for_admin(_uncounted, budgets, patience=_PATIENCE):
            await _count(ledger, await ledger.run(tracking.track, limit, unit))


async def _count(ledger: Ledger, tracked: TrackedBudget) -> None:
    # The pages wait in a file, as there may be millions of values and a snapshot must not stay open for long.
    with SpooledTemporaryFile(_MOST_IN_MEMORY) as pages:
        await ledger.read_for_admin(_write_pages, tracked, pages, patience=_PATIENCE)
        pages.seek(0)
        for line in pages:
            await ledger.run(tracking.add_differences, tracked, msgspec.json.decode(line, type=list[Difference]))
    await ledger.run(tracking.finish, tracked)


def _write_pages(tx: Transaction, tracked: TrackedBudget, file: IO[bytes]) -> None:
    """One a line. The differences of an allowance are never split between two."""
    page: list[Difference] = []
    for own in differences(tx, tracked):
        if len(page) >= _PAGE and own.value != page[-1].value:
            file.write(msgspec.json.encode(page) + b"\n")
            page = []
        page.append(own)
    file.write(msgspec.json.encode(page))


def _uncounted(tx: Transaction, budgets: list[tuple[Limit, str]]) -> list[tuple[Limit, str]]:
    tx.prefetch((Scope, limit.scope_id) for limit, _ in budgets)
    return [budget for budget in budgets if tracking.needs_counting(tx, *budget)]

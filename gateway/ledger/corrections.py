"""An operator's correction of a charge that is already posted. It is a new entry, so the history stays whole."""

from gateway.ledger.accounts import funds_of
from gateway.ledger.budgets import append, take_back
from gateway.ledger.records import Hold, Payer
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.unexplained import note_charge, note_return


def correct(tx: Transaction, id: str, cost: int | None, note: str) -> Hold:
    """Make `cost` the call's whole charge. None voids it, so that it counts as no call either."""
    entries, still_open = tx.history(id), tx.get(Hold, id)
    if not entries:
        raise LookupError(f"no charge has the id {id!r}")
    if still_open and still_open.state != "job":
        raise ValueError(f"{id} is not settled yet; `creditgate explain` shows its state")
    if not still_open and entries[0].at < usage.pruned_before(tx.store):
        raise ValueError(f"{id} is older than what the ledger keeps in full")
    first, spent, calls = entries[0], sum(entry.spent for entry in entries), sum(entry.calls for entry in entries)
    if cost is None and not (spent or calls):
        raise LookupError(f"{id} is void already")
    if still_open:
        tx.drop(still_open)  # Otherwise the job's end would overrule the operator.
    payer = Payer(first.provider, first.account, first.team, first.key, first.labels)
    hold = Hold(
        id=id, payer=payer, operation=first.operation, unit=first.unit, usd_rate=first.usd_rate, amount=cost or 0
    )
    change = hold.amount - spent
    take_back(tx, hold, -change, note)
    if cost is None:
        append(tx, hold, "void", calls=-calls, tokens=-sum(entry.tokens for entry in entries), at=first.at, note=note)
    else:
        was_void = entries[-1].kind == "void"
        append(tx, hold, "adjust", spent=max(0, change), calls=int(was_void and not calls), at=first.at, note=note)
    # The running figure is left alone, as readings of the balance have shown the true cost all along.
    if change > 0:
        note_charge(funds_of(tx, hold), change)
    else:
        note_return(funds_of(tx, hold), -change, first.at)
    return hold

"""The budgets in force, as the running gateway last published them."""

from collections.abc import Callable

from gateway.ledger.records import Limit, PublishedBudgets, Serving
from gateway.ledger.replicas import is_gone
from gateway.ledger.transaction import Transaction


def published_budgets(tx: Transaction) -> PublishedBudgets:
    return tx.ensure(PublishedBudgets, "policy")


def publish(tx: Transaction, me: str, published: Callable[[], PublishedBudgets], fault: str | None = None) -> None:
    tx.put(published())
    tx.put(Serving(id="policy", replica=me, fault=fault))


def needs_publishing(tx: Transaction, me: str, fault: str | None) -> bool:
    """Another gateway with another policy may have come and gone."""
    serving = tx.ensure(Serving, "policy")
    return is_gone(tx, serving.replica, me) or (serving.replica == me and serving.fault != fault)


def unit_of(limit: Limit, published: PublishedBudgets) -> str:
    provider = limit.name if limit.scope == "provider" else limit.provider
    return limit.unit or published.units.get(provider or "") or next(iter(published.units.values()), "credits")

"""The budgets in force, as the running gateway last published them."""

from collections.abc import Callable

from gateway.ledger.records import Limit, PublishedBudgets, Serving
from gateway.ledger.renames import rename_teams
from gateway.ledger.replicas import is_gone, running
from gateway.ledger.scopes import renamed
from gateway.ledger.transaction import Transaction


def published_budgets(tx: Transaction) -> PublishedBudgets:
    return tx.ensure(PublishedBudgets, "policy")


def publish(
    tx: Transaction, me: str, published: Callable[[], PublishedBudgets], policy: str, fault: str | None = None
) -> None:
    """`policy` is the digest of the one that is published.

    Run it with `run_before_others`, as counting a renamed team's totals again takes commits that must see this one.
    """
    budgets = published()
    rename_teams(tx, budgets.renamed, list(budgets.units), keep_others=_others_differ(tx, me, policy))
    tx.put(budgets)
    tx.put(Serving(id="policy", replica=me, fault=fault))


def needs_publishing(tx: Transaction, me: str, policy: str, renames: dict[str, str], fault: str | None) -> bool:
    """Another gateway with another policy may have come and gone."""
    serving = tx.ensure(Serving, "policy")
    if renamed(tx) != renames and not _others_differ(tx, me, policy):
        return True
    return is_gone(tx, serving.replica, me) or (serving.replica == me and serving.fault != fault)


def _others_differ(tx: Transaction, me: str, policy: str) -> bool:
    return any(replica.id != me and replica.policy != policy for replica in running(tx))


def unit_of(limit: Limit, published: PublishedBudgets) -> str:
    provider = limit.name if limit.scope == "provider" else limit.provider
    return limit.unit or published.units.get(provider or "") or next(iter(published.units.values()), "credits")

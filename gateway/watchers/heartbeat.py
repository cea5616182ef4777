"""Tells other replicas that this one runs and with which policy, and warns if their policies differ."""

from gateway.ledger import published_budgets, replicas
from gateway.ledger.records import Replica
from gateway.log import log
from gateway.runtime.context import Context
from gateway.watchers.policy_file import Reloader

_BEATS_TO_AGREE = 2  # Replicas take up an edit a moment apart, which is no cause for a warning.


class Heartbeat:
    def __init__(self, context: Context, reloader: Reloader) -> None:
        self._context = context
        self._reloader = reloader
        self._beats_at_odds = 0

    def announce(self) -> None:
        """Call this first, so that no hold of this replica is written before its heartbeat."""
        ledger, me, policy = self._context.ledger, self._context.replica, self._context.policy
        ledger.store.announce(me)
        ledger.run_eventually(replicas.heartbeat, me, policy.settings.digest)
        if not policy.settings.run:  # One command's policy must not replace that of a gateway on the same ledger.
            ledger.run_before_others(published_budgets.publish, me, policy.published, policy.settings.digest)

    async def beat(self) -> None:
        ledger, me, policy = self._context.ledger, self._context.replica, self._context.policy
        await ledger.run(replicas.heartbeat, me, policy.settings.digest, wants=[(Replica, me)])
        if policy.settings.run:
            return
        fault, digest = self._reloader.fault, policy.settings.digest
        warning, is_due = await ledger.read(
            lambda tx: (
                replicas.policy_warning(tx),
                published_budgets.needs_publishing(tx, me, digest, policy.renamed, fault),
            )
        )
        if is_due and policy is self._context.policy and not self._reloader.is_switching:
            await ledger.run_before_others(published_budgets.publish, me, policy.published, digest, fault)
        if warning and self._beats_at_odds == _BEATS_TO_AGREE:
            log.warning("replicas run different policies", mine=policy.settings.digest, detail=warning)
        elif not warning and self._beats_at_odds > _BEATS_TO_AGREE:
            log.info("replicas run the same policy again")
        self._beats_at_odds = self._beats_at_odds + 1 if warning else 0

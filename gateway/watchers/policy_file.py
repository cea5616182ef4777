"""Puts an edited policy in force, or says why not."""

import asyncio

from gateway.ledger import published_budgets
from gateway.log import fault, log
from gateway.policy.files import Stamps, stamp
from gateway.policy.loading import load_policy, require_base_urls
from gateway.policy.schema import Origin
from gateway.policy.source import PolicyError
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.context import Context

_POLL = 0.25


class Reloader:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._asked = False
        self.fault: str | None = None  # why the file on disk is not the policy in force
        self.needs_base_url = False

    def ask(self) -> None:
        self._asked = True

    async def watch(self, origin: Origin) -> None:
        loaded = seen = origin.stamps
        while True:
            await asyncio.sleep(_POLL)
            before, seen = seen, _stamps(loaded)
            # A file that is still being written may parse, with half of its budgets missing.
            if self._asked or (seen != loaded and seen == before):
                self._asked = False
                loaded = await self._reload(origin, seen)

    async def _reload(self, origin: Origin, seen: Stamps) -> Stamps:
        """Returns the files to watch from now on."""
        try:
            policy = await asyncio.to_thread(self._load, origin)
        except Exception as error:
            failure = error if isinstance(error, PolicyError) else PolicyError(f"{origin.path}: {fault(error)}")
            self.fault = failure.faults[0]
            log.error("policy not reloaded; the old one stays in force", cause="; ".join(failure.faults))
            return seen | failure.stamps
        stamps = (policy.settings.origin or origin).stamps
        if _stamps(stamps) == stamps:  # or else it was read in the middle of the next save
            self._context.policy, self.fault = policy, None
            self._context.ledger.run_eventually(published_budgets.publish, self._context.replica, policy.published)
            log.info("policy reloaded", file=str(origin.path))
            for warning in policy.settings.warnings:
                log.warning(warning)
        return stamps

    def _load(self, origin: Origin) -> CompiledPolicy:
        policy = load_policy(origin.path, upstream=origin.upstream, budget=origin.budget)
        if self.needs_base_url:
            require_base_urls(policy)
        return CompiledPolicy(policy)


def _stamps(files: Stamps) -> Stamps:
    return {path: stamp(path) for path in files}

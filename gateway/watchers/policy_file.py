"""Puts an edited policy in force, or says why not."""

import asyncio
from contextlib import suppress
from functools import partial

from gateway.ledger import published_budgets
from gateway.ledger.ledger import PATIENCE
from gateway.ledger.records import Scope
from gateway.ledger.scopes import team_scope
from gateway.ledger.transaction import Transaction
from gateway.log import fault, log
from gateway.policy.files import Stamps, stamp
from gateway.policy.loading import load_policy, require_base_urls
from gateway.policy.schema import Origin
from gateway.policy.source import PolicyError
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.context import Context, attempt
from gateway.watchers.earlier_spend import count_earlier_spend

_POLL = 0.25
_MOST_WARNINGS = 20


class Reloader:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._asked = False
        self.fault: str | None = None  # why the file on disk is not the policy in force
        self.needs_base_url = False
        self.is_switching = False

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
            await self._switch_to(policy)
            log.info("policy reloaded", file=str(origin.path))
        return stamps

    async def _switch_to(self, policy: CompiledPolicy) -> None:
        context, self.is_switching = self._context, True
        warnings = [*policy.settings.warnings, *await self._team_warnings(context.policy, policy)]
        digest = policy.settings.digest
        await context.ledger.run_before_others(published_budgets.publish, context.replica, policy.published, digest)
        await attempt(partial(count_earlier_spend, context, policy))
        context.policy, self.fault, self.is_switching = policy, None, False
        for warning in warnings:
            log.warning(warning)

    async def _team_warnings(self, before: CompiledPolicy, after: CompiledPolicy) -> list[str]:
        old, new = before.settings.teams, after.settings.teams
        removed = [name for name in old if after.todays_name(name) not in new]
        with suppress(Refusal):
            removed = await self._context.ledger.read(_with_spend, removed, patience=PATIENCE) if removed else []
        had_none = {after.todays_name(name) for name, team in old.items() if not team.budgets}
        unlimited = [name for name, team in new.items() if not team.budgets and name not in had_none]
        return [
            f"team {name} has spend but has left the policy; if it was renamed, add `was: [{name}]` to the new one"
            for name in removed[:_MOST_WARNINGS]
        ] + [f"team {name} now has no budget of its own" for name in unlimited[:_MOST_WARNINGS]]

    def _load(self, origin: Origin) -> CompiledPolicy:
        policy = load_policy(origin.path, upstream=origin.upstream, budget=origin.budget)
        if self.needs_base_url:
            require_base_urls(policy)
        return CompiledPolicy(policy)


def _with_spend(tx: Transaction, teams: list[str]) -> list[str]:
    tx.prefetch((Scope, f"team:{team}") for team in teams)
    return [team for team in teams if team_scope(tx, team).latest]


def _stamps(files: Stamps) -> Stamps:
    return {path: stamp(path) for path in files}

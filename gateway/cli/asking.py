"""For commands that ask the provider something. They use the guard's own parts, with no watcher running."""

import asyncio
import logging
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from gateway.cli.shared import CommandError, plain_errors
from gateway.clock import Clock
from gateway.console import reports
from gateway.guard import inquiries, statements
from gateway.guard.call import Answer
from gateway.guard.guard import Guard
from gateway.guard.prices import cost_of, describe, layers
from gateway.guard.rules import Site
from gateway.ledger import replicas
from gateway.ledger.book import transaction
from gateway.ledger.ledger import Ledger
from gateway.ledger.opening import open_store
from gateway.ledger.outline import outline_of
from gateway.log import configure_logging
from gateway.policy.loading import load_policy
from gateway.policy.pricing import is_free, rows
from gateway.policy.schema import Policy
from gateway.policy.values import suggestion
from gateway.providers.api import ApiError


@asynccontextmanager
async def _idle_guard(policy: Policy, store: str | None, *, must_exist: bool = False) -> AsyncIterator[Guard]:
    configure_logging(logging.ERROR)
    guard = Guard(policy, Ledger(open_store(store, must_exist=must_exist)), clock=Clock())
    try:
        yield guard
    except Answer as answer:
        raise CommandError(f"the provider rejects the secret with status {answer.reply.status}") from None
    except ApiError as error:
        raise CommandError(f"the provider gave no usable answer: {error}") from None
    finally:
        await guard.stop()


def _secret_for(site: Site, guard: Guard, given: str | None) -> str:
    """A secret given by hand is the first provider's, and is never shown to another."""
    return site.secret or ((given or "").strip() if site is guard.context.rules.first else "")


def price_rows(policy: Path | None, upstream: str | None, secret: str | None) -> list[dict[str, Any]]:
    async def ask(folder: str) -> list[dict[str, Any]]:
        async with _idle_guard(load_policy(policy, upstream=upstream), f"sqlite:///{folder}/unused.db") as guard:
            sites = guard.context.rules.sites.values()
            return [row for site in sites for row in await _prices_at(guard, site, _secret_for(site, guard, secret))]

    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(ask(folder))


async def _prices_at(guard: Guard, site: Site, secret: str) -> list[dict[str, Any]]:
    live = guard.prices.live(site, secret)
    if live.flight:
        await live.flight
    if site.adapter.has_prices and not live.table:
        cause = "they could not be read" if secret else "reading them takes a secret (CREDITGATE_SECRET)"
        print(f"note: the live prices of {site.name} are left out: {cause}", file=sys.stderr)
    found = []
    for unit in dict.fromkeys([site.settings.unit, *live.table]):
        for name, operation in site.settings.operations.items():
            cost = None if is_free(operation.cost) else cost_of(site, live, unit, name)
            sources = {row: source for source, layer in layers(site, live, unit, name) for row in rows(layer)}
            found += [
                {"provider": site.name, "operation": name, "for": row or None}
                | {"price": describe(price), "unit": unit, "source": sources[row]}
                for row, price in (rows(cost) if cost else {}).items()
            ]
    return found


def ask_gateway(
    policy: Policy | None, store: str | None, question: statements.Question, team: str, secret: str | None
) -> Any:
    """The running gateway's answer. None if no gateway runs, or if the command is about a policy of its own."""
    with closing(open_store(store)) as opened:
        with transaction(opened, write=True) as book:
            running = replicas.policies(book)
            if policy and running and policy.digest not in running:
                print(
                    "note: a gateway is running with another policy or other flags, which are left out", file=sys.stderr
                )
            if policy or not running:
                return None
            id = inquiries.ask(book, question, team, (secret or "").strip())
        deadline = time.monotonic() + inquiries.PATIENCE
        while time.monotonic() < deadline:
            time.sleep(0.1)
            with transaction(opened, write=True) as book, plain_errors():
                if answer := inquiries.take_answer(book, id):
                    if note := answer.pop("note", ""):
                        print(f"note: {note}", file=sys.stderr)
                    return answer
    raise CommandError("the running gateway did not answer; pass --policy or --budget to work without it")


def ask_quote(policy: Policy, store: str | None, question: statements.Question, team: str, secret: str | None) -> Any:
    if team and team not in policy.teams:
        raise CommandError(f"the policy has no team {team!r}{suggestion(team, policy.teams)}")

    async def ask() -> Any:
        async with _idle_guard(policy, store) as guard:
            call = statements.imagine(guard, question, guard.context.rules.first)
            site = call.place.site
            call.team, call.keyed, call.secret = team, site.wants_keys, _secret_for(site, guard, secret)
            if not call.secret and site.adapter.has_balance:
                print(f"note: {inquiries.NO_BALANCE}", file=sys.stderr)
                call.ignores_balance = True
            elif flight := guard.prices.live(site, call.secret).flight:
                await flight
            return await statements.quote(guard, call)

    return asyncio.run(ask())


def ask_history(policy: Policy, store: str | None, secret: str | None, since: date | None) -> list[dict[str, Any]]:
    async def ask() -> list[dict[str, Any]]:
        async with _idle_guard(policy, store, must_exist=True) as guard:
            context = guard.context
            zone = ZoneInfo((await context.ledger.read(outline_of)).timezone)
            first_day = since or datetime.now(zone).date() - timedelta(days=6)
            for site in context.rules.sites.values():
                if own := _secret_for(site, guard, secret):
                    api = context.api(site, own)
                    charges = await site.adapter.read_usage(api, reports.midnight(first_day, zone), context.clock.now())
                    if charges is not None:
                        account = (await guard.balances.view(site, own)).account
                        return await context.ledger.read(reports.reconcile, account, charges, first_day, patience=600)
            raise CommandError(
                "only bitHuman has a usage history, and it takes the secret from --policy or CREDITGATE_SECRET"
            )

    return asyncio.run(ask())

"""For commands that ask the provider something. They use the gateway's own parts, with no watcher running.

Each is given `note`, with which it tells the operator what its answer leaves out.
"""

import asyncio
import logging
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from gateway.admin import reports
from gateway.clock import Clock
from gateway.ledger import replicas
from gateway.ledger.ledger import Ledger
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.stores import open_store
from gateway.ledger.writer import Writer
from gateway.log import configure_logging
from gateway.pipeline import inquiries
from gateway.pipeline.quote import Question, answer_question, asking_caller, route_asked_about
from gateway.pipeline.services import Services
from gateway.policy.costs import describe, is_free, row_for, rows
from gateway.policy.schema import Policy
from gateway.policy.suggestions import suggestion
from gateway.providers.api import ApiError
from gateway.refusal import KnownReply, OperatorError
from gateway.runtime.upstream import Upstream
from gateway.watchers.live_prices import cost_of, layers

Note = Callable[[str], None]


@asynccontextmanager
async def _idle_services(policy: Policy, store: str | None, *, must_exist: bool = False) -> AsyncIterator[Services]:
    configure_logging(logging.ERROR)
    services = Services(policy, Ledger(open_store(store, must_exist=must_exist)), clock=Clock())
    try:
        yield services
    except KnownReply as answer:
        raise OperatorError(f"the provider rejects the secret with status {answer.status}") from None
    except ApiError as error:
        raise OperatorError(f"the provider gave no usable answer: {error}") from None
    finally:
        await services.stop()


def _secret_for(upstream: Upstream, services: Services, given: str | None) -> str:
    """A secret given by hand is the first provider's, and is never shown to another."""
    return upstream.secret or ((given or "").strip() if upstream is services.context.policy.first else "")


def price_rows(policy: Policy, secret: str | None, note: Note) -> list[dict[str, Any]]:
    async def ask(folder: str) -> list[dict[str, Any]]:
        async with _idle_services(policy, f"sqlite:///{folder}/unused.db") as services:
            upstreams = services.context.policy.upstreams.values()
            return [
                row
                for upstream in upstreams
                for row in await _prices_at(services, upstream, _secret_for(upstream, services, secret), note)
            ]

    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(ask(folder))


async def _prices_at(services: Services, upstream: Upstream, secret: str, note: Note) -> list[dict[str, Any]]:
    live = services.prices.live(upstream, secret)
    if live.reading_task:
        await live.reading_task
    if upstream.abilities.prices and not live.table:
        cause = "they could not be read" if secret else "reading them takes a secret (CREDITGATE_SECRET)"
        note(f"the live prices of {upstream.name} are left out: {cause}")
    found = []
    for unit in dict.fromkeys([upstream.settings.unit, *live.table]):
        for name, operation in upstream.settings.operations.items():
            cost = None if is_free(operation.cost) else cost_of(upstream, live, unit, name)
            sources = {row: source for source, layer in layers(upstream, live, unit, name) for row in rows(layer)}
            prices = rows(cost) if cost else {}
            if (catalogue := upstream.abilities.catalogue) and cost and cost.by == "model":
                listed = catalogue.catalogue(name, services.context.clock.now())
                prices |= {model: price for model, price in listed.items() if row_for(cost, model) is None}
            found += [
                {"provider": upstream.name, "operation": name, "for": row or None}
                | {"price": describe(price), "unit": unit, "source": sources.get(row, "genai-prices")}
                for row, price in prices.items()
            ]
    return found


def ask_gateway(
    policy: Policy | None, store: str | None, question: Question, team: str, labels: str, secret: str | None, note: Note
) -> Any:
    """The running gateway's answer. None if no gateway runs, or if the command is about a policy of its own."""
    with closing(open_store(store)) as opened:
        writer = Writer(opened)
        running = writer.run(replicas.policies)
        if policy and running and policy.digest not in running:
            note("a gateway is running with another policy or other flags, which are left out")
        if policy or not running:
            return None
        id = writer.run(inquiries.ask, question, team, (secret or "").strip(), labels)
        deadline = time.monotonic() + inquiries.PATIENCE
        while time.monotonic() < deadline:
            time.sleep(0.1)
            if answer := writer.run(inquiries.take_answer, id):
                if text := answer.pop("note", ""):
                    note(text)
                return answer
    raise OperatorError("the running gateway did not answer; pass --policy or --budget to work without it")


def ask_quote(
    policy: Policy, store: str | None, question: Question, team: str, labels: str, secret: str | None, note: Note
) -> Any:
    if team and team not in policy.teams:
        raise OperatorError(f"the policy has no team {team!r}{suggestion(team, policy.teams)}")

    async def ask() -> Any:
        async with _idle_services(policy, store) as services:
            method, route = route_asked_about(services.context.policy, question, services.context.policy.first)
            upstream = route.upstream
            own = _secret_for(upstream, services, secret)
            if not own and upstream.abilities.balance:
                note(inquiries.NO_BALANCE)
            elif reading := services.prices.live(upstream, own).reading_task:
                await reading
            caller = asking_caller(services.context.policy, upstream, own, team, labels)
            return await answer_question(services, question, method, route, caller)

    return asyncio.run(ask())


def ask_history(policy: Policy, store: str | None, secret: str | None, since: date | None) -> list[dict[str, Any]]:
    async def ask() -> list[dict[str, Any]]:
        async with _idle_services(policy, store, must_exist=True) as services:
            context = services.context
            zone = ZoneInfo((await context.ledger.read(published_budgets)).timezone)
            first_day = since or datetime.now(zone).date() - timedelta(days=6)
            for upstream in context.policy.upstreams.values():
                if (history := upstream.abilities.usage) and (own := _secret_for(upstream, services, secret)):
                    start = reports.midnight(first_day, zone)
                    charges = await history.read_usage(context.api(upstream, own), start, context.clock.now())
                    account = (await services.balances.account(upstream, own)).account
                    return await context.ledger.read(reports.reconcile, account, charges, first_day, patience=600)
            raise OperatorError(
                "only bitHuman has a usage history, and it takes the secret from --policy or CREDITGATE_SECRET"
            )

    return asyncio.run(ask())

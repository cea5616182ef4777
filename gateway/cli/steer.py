"""Commands that steer spend: `pause`, `resume`, `grant`, `resolve` and `sessions`."""

from typing import Annotated

import typer

from gateway.cli.shared import (
    AsJson,
    CommandError,
    Store,
    act,
    budget_row,
    look,
    pick,
    plain_errors,
    print_json,
    print_table,
)
from gateway.money import parse_amount, parse_quantity

app = typer.Typer()
sessions = typer.Typer(help="List live sessions, or stop one.", invoke_without_command=True)


def _done(json: bool, text: str) -> None:
    print_json({"ok": True}) if json else print(text)


@app.command()
def pause(team: str, store: Store = None, json: AsJson = False) -> None:
    """Refuse a team's priced calls, and end its sessions."""
    from gateway.console import actions

    act(store, actions.set_paused, team, True)
    _done(json, f"Team {team} is paused.")


@app.command()
def resume(team: str, store: Store = None, json: AsJson = False) -> None:
    """Let a paused team spend again."""
    from gateway.console import actions

    act(store, actions.set_paused, team, False)
    _done(json, f"Team {team} may spend again.")


@app.command()
def grant(
    team: str,
    amount: Annotated[str, typer.Argument(help='Such as 500, "10 USD" or "5 calls".')],
    per: Annotated[str | None, typer.Option(help="Only the budgets with this period.")] = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Add to a team's budgets, for their current window only."""
    from gateway.console import actions
    from gateway.guard.wording import standing_json

    with plain_errors():
        extra = parse_quantity(amount)
    budgets = [standing_json(standing) for standing in act(store, actions.grant, team, extra, per)]
    print_json({"budgets": budgets}) if json else print_table([budget_row(budget) for budget in budgets])


@app.command()
def resolve(
    id: Annotated[str, typer.Argument(help="An uncertain charge, from `status`.")],
    charged: Annotated[bool | None, typer.Option("--charged/--void", help="Whether the provider billed it.")] = None,
    cost: Annotated[str | None, typer.Option(help="What it billed, if not what was held.")] = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Settle an uncertain charge."""
    from gateway.console import actions

    if charged is None and cost is None:
        raise CommandError("say whether the provider billed it: --charged or --void")
    with plain_errors("--cost: "):
        amount = None if cost is None else parse_amount(cost)
    act(store, actions.resolve, id, charged is not False, amount)
    _done(json, f"{id} is {'voided' if charged is False else 'posted'}.")


@sessions.callback()
def list_sessions(context: typer.Context, store: Store = None, json: AsJson = False) -> None:
    from gateway.console import overview

    context.obj = store
    if context.invoked_subcommand is None:
        rows = look(store, overview.sessions)
        shown = pick(rows, "id", "team", "operation", "room", "started", "per_minute", "spent", "unit", "state")
        print_json(rows) if json else print_table(shown, empty="No session is live.")


@sessions.command()
def stop(
    context: typer.Context,
    id: Annotated[str, typer.Argument(help="The gateway's id or the provider's.")],
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Have the running gateway end a session at the provider."""
    from gateway.console import actions

    act(store or context.obj, actions.stop_session, id)
    _done(json, f"The gateway will end session {id}; `creditgate sessions` lists it until it has.")

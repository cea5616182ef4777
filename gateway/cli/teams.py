"""Commands that act on teams and their calls: `pause`, `resume`, `grant`, `assign`, `resolve` and `sessions`."""

from typing import Annotated

import typer

from gateway.cli.shared import (
    AsJson,
    Label,
    Store,
    act,
    budget_row,
    duration_flag,
    label_flags,
    look,
    pick,
    plain_errors,
    print_json,
    print_table,
)
from gateway.money import parse_quantity
from gateway.refusal import OperatorError

app = typer.Typer()
sessions = typer.Typer(help="List live sessions, or stop one.", invoke_without_command=True)


def _done(json: bool, text: str) -> None:
    print_json({"ok": True}) if json else print(text)


@app.command()
def pause(team: str, store: Store = None, json: AsJson = False) -> None:
    """Refuse a team's priced calls, and end its sessions."""
    from gateway.admin import actions

    act(store, actions.set_paused, team, True)
    _done(json, f"Team {team} is paused.")


@app.command()
def resume(team: str, store: Store = None, json: AsJson = False) -> None:
    """Let a paused team spend again."""
    from gateway.admin import actions

    act(store, actions.set_paused, team, False)
    _done(json, f"Team {team} may spend again.")


@app.command()
def grant(
    team: Annotated[str, typer.Argument(help="A team, or `shared` for the budgets at the top of the policy.")],
    amount: Annotated[str, typer.Argument(help='Such as 500, "10 USD" or "5 calls".')],
    per: Annotated[str | None, typer.Option(help="Only the budgets with this period.")] = None,
    label: Label = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Add to a team's budgets, for their current window only. With --label, to one user's or feature's."""
    from gateway.admin import grants
    from gateway.runtime.messages import budget_json

    with plain_errors():
        extra = parse_quantity(amount)
    budgets = [budget_json(status) for status in act(store, grants.grant, team, extra, per, label_flags(label))]
    print_json({"budgets": budgets}) if json else print_table([budget_row(budget) for budget in budgets])


@app.command()
def assign(
    kind: Annotated[str, typer.Argument(help="Such as agent or file.")],
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The provider's ids.")],
    team: Annotated[str | None, typer.Option(help="The team that gets them.")] = None,
    to_all: Annotated[bool, typer.Option("--all", help="Every team may use and change them.")] = False,
    to_none: Annotated[bool, typer.Option("--none", help="No team may.")] = False,
    provider: Annotated[str | None, typer.Option(help="Where several have this kind.")] = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Under `isolate`, give a team what was created elsewhere or by another team."""
    from gateway.admin import actions
    from gateway.ledger.resources import EVERYONE

    if bool(team) + to_all + to_none != 1:
        raise OperatorError("say who gets them: --team NAME, --all or --none")
    act(store, actions.assign, provider, kind, ids, EVERYONE if to_all else team)
    whose = "all teams" if to_all else f"team {team}" if team else "no team"
    _done(json, f"{len(ids)} {kind}{'s now belong' if len(ids) > 1 else ' now belongs'} to {whose}.")


@app.command()
def resolve(
    id: Annotated[str | None, typer.Argument(help="A charge, from `status` or the log.")] = None,
    billed: Annotated[bool, typer.Option("--charged", help="The provider billed it.")] = False,
    void: Annotated[bool, typer.Option("--void", help="The provider did not bill it.")] = False,
    cost: Annotated[str | None, typer.Option(help="What it billed, if not what was held.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Every uncertain charge that matches.")] = False,
    team: Annotated[str | None, typer.Option(help="With --all: only this team's.")] = None,
    provider: Annotated[str | None, typer.Option(help="With --all: only this provider's.")] = None,
    older_than: Annotated[str | None, typer.Option(metavar="DURATION", help="With --all: such as 1h.")] = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Settle an uncertain charge, or correct a posted one."""
    from gateway.admin import actions

    if every == (id is not None):
        raise typer.BadParameter("name one charge, or pass --all")
    if (charged := billed or cost is not None) == void:
        raise OperatorError("say whether the provider billed it: --charged or --void, or else --cost")
    outcome = "posted" if charged else "voided"
    if every:
        if cost is not None:
            raise OperatorError("--cost is for one charge; with --all, pass --charged or --void")
        age = 0 if older_than is None else duration_flag("--older-than", older_than)
        ids = look(store, actions.uncertain_ids, team, provider, age)
        batch = actions.RESOLVED_AT_ONCE
        count = sum(act(store, actions.resolve_many, ids[at : at + batch], charged) for at in range(0, len(ids), batch))
        said = f"{count} uncertain charge{' is' if count == 1 else 's are'} {outcome}."
        print_json({"ok": True, "resolved": count}) if json else print(said)
        return
    if (team, provider, older_than) != (None, None, None):
        raise OperatorError("--team, --provider and --older-than go with --all")
    with plain_errors("--cost: "):
        amount = None if cost is None else parse_quantity(cost)
    act(store, actions.resolve, id, charged, *(amount or ()))
    _done(json, f"{id} is {outcome}.")


@sessions.callback()
def list_sessions(context: typer.Context, store: Store = None, json: AsJson = False) -> None:
    from gateway.admin import overview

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
    from gateway.admin import actions

    act(store or context.obj, actions.stop_session, id)
    _done(json, f"The gateway will end session {id}; `creditgate sessions` lists it until it has.")

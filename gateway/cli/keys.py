"""`keys create|list|rotate|revoke`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.shared import (
    AsJson,
    Label,
    Store,
    act,
    as_cell,
    duration_flag,
    label_flags,
    look,
    plain_errors,
    print_json,
    print_table,
)
from gateway.refusal import OperatorError

app = typer.Typer(help="Create, list, rotate and revoke gateway keys.", no_args_is_help=True)


@app.command()
def create(
    team: Annotated[str, typer.Argument(help="A team in the policy.")],
    name: Annotated[str, typer.Option(help="What the key is for.")] = "",
    budget: Annotated[list[str] | None, typer.Option(help="500 in total, or 100/day. May be repeated.")] = None,
    expires: Annotated[str | None, typer.Option(metavar="DURATION", help="Such as 2h or 30d.")] = None,
    label: Label = None,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Check the team against this, not the last policy served.")
    ] = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Print a new key. Only its hash is stored, so it cannot be shown again."""
    from gateway.admin import key_actions
    from gateway.policy.loading import load_policy, parse_budget
    from gateway.runtime.compiled_policy import CompiledPolicy

    with plain_errors("--budget: "):
        budgets = [parse_budget(text, default_period="total") for text in budget or ()]
    lifetime = None if expires is None else duration_flag("--expires", expires)
    if lifetime == 0:
        raise OperatorError("--expires: this must be longer than zero")
    published = CompiledPolicy(load_policy(policy)).published() if policy else None
    key, secret = act(
        store,
        key_actions.create_key,
        team,
        name,
        lifetime,
        budgets,
        published,
        label_flags(label, allowed=()),
        must_exist=False,
    )
    _show(key.id, key.team, secret, json)


@app.command()
def rotate(
    id: Annotated[str, typer.Argument(help="The key's id or name.")],
    grace: Annotated[
        str,
        typer.Option(
            metavar="DURATION", help="How long the old secret goes on working. With none it stops within two seconds."
        ),
    ] = "0",
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Print a new secret for a key. Its id, labels, expiry, budget and spend stay as they are."""
    from gateway.admin import key_actions

    key, secret = act(store, key_actions.rotate_key, id, duration_flag("--grace", grace))
    _show(key.id, key.team, secret, json)


def _show(id: str, team: str, secret: str, json: bool) -> None:
    if json:
        print_json({"id": id, "team": team, "key": secret})
    else:
        print(f"Key {id} for team {team}. It will not be shown again:", file=sys.stderr)
        print(secret)


@app.command("list")
def list_keys(store: Store = None, json: AsJson = False) -> None:
    """The keys made by `keys create`."""
    from gateway.admin import overview

    keys = look(store, overview.keys)
    if json:
        print_json(keys)
        return
    for key in keys:
        left = [
            f"{as_cell(b['remaining'])} of {as_cell(b['limit'])} {b['unit']} ({b['per']})" for b in key.pop("budgets")
        ]
        key["state"] += f", old secret until {until}" if (until := key.pop("grace_until", None)) else ""
        key["labels"] = key.pop("labels", None)
        key["left"] = "; ".join(left)
    print_table(keys, empty="No key has been created.")


@app.command()
def revoke(
    id: Annotated[str, typer.Argument(help="The key's id or name.")], store: Store = None, json: AsJson = False
) -> None:
    """Stop a key from working, within two seconds."""
    from gateway.admin import key_actions

    key = act(store, key_actions.revoke_key, id)
    print_json({"ok": True, "id": key.id}) if json else print(f"Key {key.id} is revoked.")

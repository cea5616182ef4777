"""`tokens create|list|revoke`."""

import sys
from typing import Annotated

import typer

from gateway.cli.shared import AsJson, Store, act, look, print_json, print_table

app = typer.Typer(help="Create, list and revoke named tokens for the admin port.", no_args_is_help=True)


@app.command()
def create(
    name: Annotated[str, typer.Argument(help="Whose it is. The action log shows this.")],
    role: Annotated[str, typer.Option(help="admin, viewer or lead.")],
    team: Annotated[str | None, typer.Option(help="The team of a lead.")] = None,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Print a new token. Only its hash is stored, so it cannot be shown again."""
    from gateway.admin import named_tokens

    token, secret = act(store, named_tokens.create_token, name, role.lower(), team, must_exist=False)
    if json:
        print_json({"id": token.id, "token": secret})
    else:
        print(f"Token {token.id} for {token.name}, as {token.role}. It will not be shown again:", file=sys.stderr)
        print(secret)


@app.command("list")
def list_tokens(store: Store = None, json: AsJson = False) -> None:
    """The tokens made by `tokens create`."""
    from gateway.admin import named_tokens

    tokens = look(store, named_tokens.listed)
    print_json(tokens) if json else print_table(tokens, empty="No token has been created.")


@app.command()
def revoke(
    id: Annotated[str, typer.Argument(help="The token's id or name.")], store: Store = None, json: AsJson = False
) -> None:
    """Stop a token from working, at once."""
    from gateway.admin import named_tokens

    token = act(store, named_tokens.revoke_token, id)
    print_json({"ok": True, "id": token.id}) if json else print(f"Token {token.id} is revoked.")

"""The `creditgate` command. Each command imports what it needs, so that the small ones start quickly."""

import sys

import typer

from gateway.cli import keys, ledger, policy, sandbox, serve, spend, teams, tokens
from gateway.refusal import OperatorError

app = typer.Typer(
    help="A cost guard in front of paid APIs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # a pretty traceback shows local variables, and so secrets
    rich_markup_mode=None,
)
for group in (serve, sandbox, policy, spend, teams):
    app.add_typer(group.app)
app.add_typer(teams.sessions, name="sessions")
app.add_typer(keys.app, name="keys")
app.add_typer(tokens.app, name="tokens")
app.add_typer(ledger.app, name="ledger")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"creditgate {version('creditgate')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    pass


def main() -> None:
    from gateway.ledger.stores.base import StoreError
    from gateway.policy.source import PolicyError
    from gateway.refusal import Refusal

    try:
        app(prog_name="creditgate")
    except PolicyError as error:
        more = f" (and {len(error.faults) - 1} more; see `creditgate check`)" if len(error.faults) > 1 else ""
        sys.exit(f"creditgate: {error.faults[0]}{more}")
    except (OperatorError, StoreError, Refusal) as error:
        sys.exit(f"creditgate: {error}")

"""`ledger verify|backup|copy`."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.shared import CommandError, Store, look
from gateway.ledger.opening import open_store

app = typer.Typer(help="Verify, back up and move the ledger.", no_args_is_help=True)


@app.command()
def verify(store: Store = None) -> None:
    """Check every running total against the entries. Exits with 1 if any differs."""
    from gateway.ledger import upkeep

    if faults := look(store, upkeep.verify):
        sys.exit("\n".join(faults))
    print("Every total equals the sum of its entries.")


@app.command()
def backup(file: Path, store: Store = None) -> None:
    """Write a consistent copy to a new SQLite file. The gateway may keep serving."""
    if file.exists():
        raise CommandError(f"{file} already exists")
    try:
        copy(f"sqlite:///{file}", store)
    except BaseException:
        file.unlink(missing_ok=True)  # an empty ledger must not pass for a backup
        raise


@app.command()
def copy(target: Annotated[str, typer.Argument(metavar="URL", help="An empty store.")], store: Store = None) -> None:
    """Copy the ledger into another store, as from SQLite to PostgreSQL. Stop the gateway first."""
    from gateway.ledger import upkeep

    with closing(open_store(store, must_exist=True)) as source, closing(open_store(target)) as destination:
        print(f"Copied {upkeep.copy(source, destination):,} entries to {destination.name}.")

"""`ledger verify|backup|copy|prune`."""

import os
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.shared import AsJson, Store, look, plain_errors, print_json
from gateway.ledger.stores import open_store
from gateway.refusal import OperatorError

app = typer.Typer(help="Verify, back up, move and prune the ledger.", no_args_is_help=True)


@app.command()
def verify(store: Store = None) -> None:
    """Check every running total against the entries. Exits with 1 if any differs."""
    from gateway.ledger import verify

    if faults := look(store, verify.verify):
        sys.exit("\n".join(faults))
    print("Every total equals the sum of its entries.")


@app.command()
def backup(file: Path, store: Store = None) -> None:
    """Write a consistent copy to a new SQLite file. The gateway may keep serving."""
    if os.path.lexists(file):
        raise OperatorError(f"{file} already exists")
    try:
        # Named only once it is whole, so that an interrupted copy cannot pass for a backup.
        with tempfile.TemporaryDirectory(prefix=".creditgate-", dir=file.parent) as folder:
            count = _copy(store, f"sqlite:///{folder}/ledger.db", as_backup=True)[0]
            Path(folder, "ledger.db").rename(file)
    except OSError as error:
        raise OperatorError(f"cannot write {file}: {error.strerror}") from None
    print(f"Copied {count:,} entries to {file}.")


@app.command()
def copy(target: Annotated[str, typer.Argument(metavar="URL", help="An empty store.")], store: Store = None) -> None:
    """Copy the ledger into another store, as from SQLite to PostgreSQL. Stop the gateway first."""
    count, name = _copy(store, target)
    print(f"Copied {count:,} entries to {name}.")


@app.command()
def prune(
    older_than: Annotated[str, typer.Option(metavar="DURATION", help="Such as 90d.")],
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Fold older entries into daily sums. The gateway may keep serving."""
    from gateway.ledger.pruning import prune
    from gateway.policy.durations import parse_clear_duration

    with plain_errors("--older-than: "):
        seconds = parse_clear_duration(older_than)
    with closing(open_store(store, must_exist=True)) as opened:
        count = prune(opened, seconds)
    print_json({"ok": True, "folded": count}) if json else print(
        f"Folded {count:,} entries into daily sums. Open charges are kept whole."
    )


def _copy(store: str | None, target: str, *, as_backup: bool = False) -> tuple[int, str]:
    from gateway.ledger import verify

    with closing(open_store(store, must_exist=True)) as source, closing(open_store(target)) as copied, plain_errors():
        return verify.copy(source, copied, as_backup=as_backup), copied.name

"""Options and output that the commands share."""

import getpass
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import typer

from gateway.ledger.book import transaction
from gateway.ledger.opening import open_store

T = TypeVar("T")

Store = Annotated[
    str | None,
    typer.Option(
        envvar="CREDITGATE_STORE", metavar="URL", help="sqlite:///FILE or postgresql://… [default: in your data folder]"
    ),
]
PolicyFile = Annotated[Path | None, typer.Option(envvar="CREDITGATE_POLICY", metavar="FILE", help="The policy file.")]
Upstream = Annotated[
    str | None,
    typer.Option(envvar="CREDITGATE_UPSTREAM", metavar="URL", help="Replaces the first provider's base URL."),
]
Budget = Annotated[
    str | None, typer.Option(envvar="CREDITGATE_BUDGET", metavar="1000/day", help="A budget for all callers together.")
]
Secret = Annotated[
    str | None, typer.Option(envvar="CREDITGATE_SECRET", help="The provider's secret, if the policy holds none.")
]
Host = Annotated[str, typer.Option(envvar="CREDITGATE_HOST", help="The address to listen on.")]
Port = Annotated[int, typer.Option(envvar="CREDITGATE_PORT", min=0, max=65535, help="0 picks a free one.")]
AdminPort = Annotated[
    int, typer.Option(envvar="CREDITGATE_ADMIN_PORT", min=0, max=65535, help="Dashboard, API and metrics.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class CommandError(Exception):
    """Shown as one line, with a non-zero exit."""


@contextmanager
def plain_errors(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError) as error:
        raise CommandError(f"{prefix}{error}") from None


def look(store: str | None, view: Callable[..., T], *arguments: Any) -> T:
    with (
        closing(open_store(store, must_exist=True)) as opened,
        transaction(opened, write=False) as book,
        plain_errors(),
    ):
        return view(book, *arguments)


def act(store: str | None, action: Callable[..., T], *arguments: Any, must_exist: bool = True) -> T:
    with (
        closing(open_store(store, must_exist=must_exist)) as opened,
        transaction(opened, write=True) as book,
        plain_errors(),
    ):
        return action(book, _actor(), *arguments)


def _actor() -> str:
    try:
        return f"{getpass.getuser()} (command)"
    except (KeyError, OSError):
        return "command"


def print_json(document: Any) -> None:
    print(msgspec.json.format(msgspec.json.Encoder(decimal_format="number").encode(document)).decode())


def print_table(rows: Sequence[dict[str, Any]], title: str = "", *, empty: str = "") -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if not rows:
        if empty:
            print(empty)
        return
    table = Table(title=title or None, title_justify="left", title_style="bold", box=None, pad_edge=False)
    for name in rows[0]:
        numeric = any(isinstance(row[name], int | Decimal) for row in rows)
        table.add_column(
            name.replace("_", " "), justify="right" if numeric else "left", overflow="fold", no_wrap=name == "id"
        )
    for row in rows:
        table.add_row(*(Text(as_cell(value)) for value in row.values()))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)
    if title:
        print()


def as_cell(value: object) -> str:
    """Callers' text is shown, never obeyed by the terminal."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = (
        "-"
        if value in (None, "")
        else f"{value:,f}"
        if isinstance(value, Decimal)
        else f"{value:,}"
        if isinstance(value, int)
        else str(value)
    )
    return text if text.isprintable() else ascii(text)[1:-1]


def budget_row(budget: dict[str, Any]) -> dict[str, Any]:
    covers = " ".join(filter(None, (budget.get("provider"), *budget.get("operations", ()))))
    left = -budget["over"] if "over" in budget else budget["remaining"]
    shown = {name: budget[name] for name in ("limit", "unit", "per", "spent", "held")}
    return shown | {"left": left, "resets": budget["resets_at"], "covers": covers or "all"}

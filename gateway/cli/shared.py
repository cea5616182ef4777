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

from gateway import labels
from gateway.documents import encode_json
from gateway.ledger.stores import open_store
from gateway.ledger.transaction import transaction
from gateway.ledger.writer import Writer
from gateway.refusal import OperatorError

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
Profile = Annotated[
    str | None,
    typer.Option(
        "--provider", envvar="CREDITGATE_PROVIDER", metavar="NAME", help="With no policy: the provider to guard."
    ),
]
Secret = Annotated[
    str | None, typer.Option(envvar="CREDITGATE_SECRET", help="The provider's secret, if the policy holds none.")
]
Host = Annotated[str, typer.Option(envvar="CREDITGATE_HOST", help="The address to listen on.")]
Port = Annotated[int, typer.Option(envvar="CREDITGATE_PORT", min=0, max=65535, help="0 picks a free one.")]
AdminPort = Annotated[
    int, typer.Option(envvar="CREDITGATE_ADMIN_PORT", min=0, max=65535, help="Dashboard, API and metrics.")
]
Label = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="A label. May be repeated.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@contextmanager
def plain_errors(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError) as error:
        raise OperatorError(f"{prefix}{error}") from None


def duration_flag(flag: str, text: str) -> float:
    from gateway.policy.durations import duration_warning, parse_duration

    with plain_errors(f"{flag}: "):
        seconds = parse_duration(text)
    if warning := duration_warning(text):
        print(f"warning: {flag}: {warning}", file=sys.stderr)
    return seconds


def label_flags(given: list[str] | None, *, allowed: tuple[str, ...] = labels.SET_BY_GATEWAY) -> dict[str, str]:
    with plain_errors("--label: "):
        return labels.from_pairs(given, allowed=allowed)


def look(store: str | None, view: Callable[..., T], *arguments: Any) -> T:
    with (
        closing(open_store(store, must_exist=True)) as opened,
        transaction(opened, write=False) as tx,
        plain_errors(),
    ):
        return view(tx, *arguments)


def act(store: str | None, action: Callable[..., T], *arguments: Any, must_exist: bool = True) -> T:
    with closing(open_store(store, must_exist=must_exist)) as opened, plain_errors():
        return Writer(opened).run(action, _actor(), *arguments)


def _actor() -> str:
    try:
        return f"{getpass.getuser()} (command)"
    except (KeyError, OSError):
        return "command"


def print_json(document: Any) -> None:
    print(msgspec.json.format(encode_json(document)).decode())


def print_table(rows: Sequence[dict[str, Any]], title: str = "", *, empty: str = "") -> None:
    """For people: amounts are rounded. A titled table is one of several, so a blank line follows it."""
    if not rows:
        if empty:
            print(empty)
        return
    head, *body = ("  ".join(cells).rstrip() for cells in zip(*(_column(name, rows) for name in rows[0]), strict=True))
    if title:
        typer.secho(title, bold=True)
    typer.secho(head, dim=True)
    print("\n".join(body), end="\n\n" if title else "\n")


def _column(name: str, rows: Sequence[dict[str, Any]]) -> list[str]:
    from rich.cells import cell_len

    cells = [name.replace("_", " "), *(as_cell(rounded(row[name])) for row in rows)]
    width, numeric = max(map(cell_len, cells)), any(type(row[name]) in (int, Decimal) for row in rows)
    gaps = [" " * (width - cell_len(cell)) for cell in cells]
    return [gap + cell if numeric else cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def rounded(value: object) -> object:
    """Two decimal places, or three digits of a smaller amount, so that a token's price never shows as zero."""
    if not isinstance(value, Decimal):
        return value
    whole, _, fraction = f"{value:.{max(2, 2 - value.adjusted())}f}".partition(".")
    return Decimal(f"{whole}.{fraction.rstrip('0'):0<2}")


def as_cell(value: object) -> str:
    """Callers' text is shown, never obeyed by the terminal."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        value = labels.describe(value)
    if isinstance(value, int | Decimal):
        return f"{Decimal(value):,f}"
    text = "-" if value in (None, "") else str(value)
    return text if text.isprintable() else ascii(text)[1:-1]


def pick(rows: Sequence[dict[str, Any]], *columns: str) -> list[dict[str, Any]]:
    return [{name: row[name] for name in columns} for row in rows]


def budget_row(budget: dict[str, Any]) -> dict[str, Any]:
    each, named = budget.get("each", ()), budget.get("labels", {})
    where = {name: own if isinstance(own, str) else "|".join(own) for name, own in budget.get("where", {}).items()}
    parts = [budget.get("provider"), *budget.get("operations", ()), labels.describe(where | named)]
    parts += [f"each {name} (here: none)" for name in ([each] if isinstance(each, str) else each) if name not in named]
    covers = " ".join(filter(None, parts)) or "all"
    left = -budget["over"] if "over" in budget else budget["remaining"]
    shown = {name: budget[name] for name in ("limit", "unit", "per", "spent", "held")}
    return shown | {
        "left": left,
        "resets": budget["resets_at"],
        "covers": covers + " (shadow)" * (budget.get("mode") == "shadow"),
    }

"""Commands about a policy: `check`, `init`, `schema`, `prices` and `quote`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from gateway.cli.shared import (
    AsJson,
    Budget,
    Label,
    PolicyFile,
    Profile,
    Secret,
    Store,
    Upstream,
    as_cell,
    label_flags,
    print_json,
    print_table,
)
from gateway.labels import encode
from gateway.refusal import OperatorError

app = typer.Typer()

REFUSED = 3  # the exit status of `quote` for a call that would not pass


@app.command()
def check(
    file: Annotated[Path, typer.Argument(envvar="CREDITGATE_POLICY", help="The policy file.")],
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 on a warning too.")] = False,
) -> None:
    """Validate a policy. Exits with 1 if it has a fault."""
    from gateway.policy.loading import load_policy
    from gateway.policy.source import PolicyError

    try:
        policy = load_policy(file)
    except PolicyError as error:
        sys.exit("\n".join(map(as_cell, error.faults)))
    for warning in policy.warnings:
        print(f"warning: {as_cell(warning)}", file=sys.stderr)
    if strict and policy.warnings:
        raise typer.Exit(1)
    counts = {"provider": len(policy.providers), "team": len(policy.teams), "budget": len([*policy.all_budgets()])}
    print(f"{file}: ok; " + ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items()))


@app.command()
def init(file: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("creditgate.yaml")) -> None:
    """Write a commented starter policy."""
    from gateway.policy.loading import SHIPPED

    try:
        with file.open("xb") as target:
            target.write((SHIPPED / "starter.yaml").read_bytes())
    except OSError as error:
        raise OperatorError(f"cannot write {file}: {error.strerror}") from None
    print(f"Wrote {file}. Edit it, then run: creditgate serve --policy {file}")


@app.command()
def schema() -> None:
    """Print the policy's JSON Schema, for editors."""
    from gateway.policy.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


@app.command()
def prices(
    policy: PolicyFile = None,
    upstream: Upstream = None,
    secret: Secret = None,
    provider: Profile = None,
    json: AsJson = False,
) -> None:
    """Show each price, and whether it comes from the profile, the provider's live table or the policy."""
    from gateway.admin.queries import price_rows
    from gateway.policy.loading import load_policy

    _note_defaults(policy or provider)
    rows = price_rows(load_policy(policy, upstream=upstream, provider=None if policy else provider), secret, _note)
    rows = [row for row in rows if not provider or row["provider"].lower() == provider.lower()]
    print_json(rows) if json else print_table(rows, empty="Nothing has a price.")


@app.command()
def quote(
    call: Annotated[str, typer.Argument(metavar="OPERATION", help='Or a route, as in "POST /v1/agent/generate".')],
    fields: Annotated[
        list[str] | None, typer.Argument(metavar="[FIELD=VALUE]...", help="The request's fields.")
    ] = None,
    body: Annotated[str, typer.Option(metavar="JSON", help="The request's whole body, instead of fields.")] = "",
    team: Annotated[str, typer.Option(help="Whose budgets apply.")] = "",
    label: Label = None,
    provider: Annotated[str, typer.Option(help="Where several have the operation.")] = "",
    policy: PolicyFile = None,
    store: Store = None,
    upstream: Upstream = None,
    budget: Budget = None,
    secret: Secret = None,
    json: AsJson = False,
) -> None:
    """Say what a call would cost and whether it would pass, without spending. Exits with 3 if it would not."""
    import msgspec

    from gateway.admin.queries import ask_gateway, ask_quote
    from gateway.pipeline.quote import Question
    from gateway.policy.loading import load_policy, profiles

    if odd := [field for field in fields or () if "=" not in field]:
        raise OperatorError(f"write a field as NAME=VALUE, not {odd[0]!r}")
    document = body.encode() or msgspec.json.encode(_nested(fields or []))
    *method, path = call.split() or [""]
    route: dict[str, Any] = (
        {"method": method[0] if method else "POST", "path": path} if "/" in call else {"operation": call}
    )
    question = Question(provider=provider, body=msgspec.Raw(document), **route)
    labels = encode(label_flags(label, allowed=()))
    profile = provider if not policy and provider in profiles() else None
    loaded = load_policy(policy, upstream=upstream, budget=budget, provider=profile)
    answer = ask_gateway(loaded if policy or budget or upstream else None, store, question, team, labels, secret, _note)
    if answer is None:
        _note_defaults(policy or budget)
        answer = ask_quote(loaded, store, question, team, labels, secret, _note)
    if json:
        print_json(answer)
    elif answer["allowed"]:
        left = f", leaving {as_cell(answer['remaining'])}" if "remaining" in answer else ""
        row = f" ({as_cell(answer['priced_as'])})" if "priced_as" in answer else ""
        cost = f"{'at most ' * answer.get('is_bound', False)}{as_cell(answer['cost'])} {answer['unit']}"
        print(f"{answer['operation'] or call}{row} costs {cost} and would pass{left}.")
    else:
        print(f"It would get {answer['status']} ({answer['reason']}): {as_cell(answer['message'])}")
    if not answer["allowed"]:
        raise typer.Exit(REFUSED)


def _nested(fields: list[str]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for field in fields:
        path, _, value = field.partition("=")
        *parents, name = path.split(".")
        inner = document
        for parent in parents:
            inner[parent] = inner[parent] if isinstance(inner.get(parent), dict) else {}
            inner = inner[parent]
        inner[name] = value
    return document


def _note_defaults(given: object) -> None:
    if not given:
        _note("no --policy is given, so a running gateway's own prices and budgets are left out")


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)

"""Commands that show spend: `status`, `report`, `explain`, `reconcile` and `actions`."""

import sys
from datetime import datetime
from typing import Annotated

import typer

from gateway.cli.shared import (
    AsJson,
    Label,
    PolicyFile,
    Secret,
    Store,
    Upstream,
    as_cell,
    budget_row,
    label_flags,
    look,
    pick,
    print_json,
    print_table,
    rounded,
)
from gateway.refusal import OperatorError

app = typer.Typer()

Day = Annotated[datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="In the policy's zone.")]

_TEAMS_SHOWN = 50


@app.command()
def status(label: Label = None, store: Store = None, json: AsJson = False) -> None:
    """Balances, budgets, live sessions, uncertain charges and the latest refusals."""
    from gateway.admin.overview import overview

    now = look(store, overview, None if json else _TEAMS_SHOWN, label_flags(label))
    if json:
        print_json(now)
        return
    accounts = [
        {name: account[name] for name in ("account", "balance", "unit")}
        | {"last_hour": account["burn_per_hour"], "unexplained": account["unexplained"]}
        | {"lasts": _span(account["seconds_left"]), "read_ago": _span(account["age_seconds"])}
        for account in now["accounts"]
    ]
    print_table(accounts, "Accounts", empty="No balance has been read yet.\n")
    owners = [("shared", now["shared"])]
    owners += [
        (f"{kind} {own['name']}{' (shadow)' * own.get('shadow', False)}", own["budgets"])
        for kind in ("provider", "team")
        for own in now[f"{kind}s"]
    ]
    budgets = [{"whose": whose} | budget_row(budget) for whose, own in owners for budget in own]
    print_table(budgets, "Budgets", empty="No budget is set.\n")
    print_table([{"whose": own["whose"]} | budget_row(own) for own in now["allowances"]], "Fullest allowances")
    if not now["allowances_complete"]:
        print("There are too many allowances to look at all; --label shows one, and `report --by` ranks them.\n")
    if now["team_count"] > len(now["teams"]):
        print(f"These are the {len(now['teams'])} fullest of {now['team_count']} teams; --json shows all.\n")
    if paused := [as_cell(team["name"]) for team in now["teams"] if team["paused"]]:
        print(f"Paused: {', '.join(paused)}\n")
    sessions = pick(now["sessions"], "id", "team", "operation", "started", "per_minute", "spent", "unit", "state")
    print_table(sessions, "Live sessions")
    print_table(now["uncertain"], "Uncertain charges (see `creditgate resolve`)")
    if now["uncertain_count"] > len(now["uncertain"]):
        print(f"These are the latest {len(now['uncertain'])} of {now['uncertain_count']}.\n")
    refusals = [row | {"reason": f"would refuse: {row['reason']}"} if row["shadow"] else row for row in now["refusals"]]
    print_table(pick(refusals[:5], "at", "reason", "message"), "Latest refusals")
    if now["policy_fault"]:
        print(f"The policy's last edit is rejected and does not apply: {as_cell(now['policy_fault'])}")
    for warning in now["warnings"]:
        print(warning)


def _span(seconds: int | None) -> str | None:
    if seconds is None:
        return None
    size, unit = next((pair for pair in ((86400, "d"), (3600, "h"), (60, "min")) if seconds >= 2 * pair[0]), (1, "s"))
    return f"{seconds // size} {unit}"


@app.command()
def report(
    by: Annotated[
        str, typer.Option(help="team, key, operation, provider, model, day, month or a label; or several, with commas.")
    ] = "team",
    where: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Only these. May be repeated.")] = None,
    since: Day = None,
    until: Day = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    store: Store = None,
    json: AsJson = False,
) -> None:
    """Spend, less refunds, for chargeback."""
    from gateway.admin import reports

    if csv and json:
        raise OperatorError("choose one of --csv and --json")
    groups = [name.strip().lower() for name in by.split(",")]
    summed = look(store, reports.report, groups, since and since.date(), until and until.date(), where or ())
    for name in (name for name in groups if summed["rows"] and not any(row[name] for row in summed["rows"])):
        if name not in reports.GROUPINGS:
            print(
                f"note: no charge in this report has the label {name}; "
                f"a report can also be by {', '.join(reports.GROUPINGS)}",
                file=sys.stderr,
            )
    if json:
        print_json(summed)
    elif csv:
        print(reports.as_csv(summed), end="")
    else:
        blank = dict.fromkeys(summed["columns"], " ") | {summed["columns"][0]: "(total)"}
        totals = [blank | total for total in summed["totals"] if groups != ["provider"]]
        rows = [row | {"key": row["key_name"] or row["key"]} if "key" in groups else row for row in summed["rows"]]
        shown = [name for name in summed["columns"] if name != "key_name"]
        print_table(pick(rows + totals, *shown), empty=f"Nothing{' that matches' * bool(where)} was spent.")


@app.command()
def explain(
    id: Annotated[str, typer.Argument(help="From X-Creditgate-Id or the log.")],
    store: Store = None,
    json: AsJson = False,
) -> None:
    """One call's price, limits, attempts and outcome."""
    from gateway.admin import explaining

    story = look(store, explaining.explain, id)
    if json:
        print_json(story)
        return
    entries = story.pop("entries")
    print("\n".join(f"{name:<10} {as_cell(value)}" for name, value in story.items()))
    if entries:
        print()
        print_table(entries)


@app.command()
def reconcile(
    since: Day = None,
    policy: PolicyFile = None,
    store: Store = None,
    upstream: Upstream = None,
    secret: Secret = None,
    json: AsJson = False,
) -> None:
    """Compare the ledger with bitHuman's usage history, by default for seven days."""
    from gateway.admin.queries import ask_history
    from gateway.policy.loading import load_policy

    rows = ask_history(load_policy(policy, upstream=upstream), store, secret, since.date() if since else None)
    difference = sum(row["difference"] for row in rows)
    if json:
        print_json({"rows": rows, "difference": difference})
        return
    print_table(rows, empty="Neither shows any spend.")
    gap = as_cell(rounded(abs(difference)))
    if difference > 0:
        print(f"\nThe provider billed {gap} more than the ledger shows: that spend bypassed the gateway.")
    elif difference < 0:
        print(f"\nThe ledger shows {gap} more: look for uncertain charges, live sessions and open jobs.")
    elif any(row["difference"] for row in rows):
        print("\nThe totals agree. A charge near midnight, or a later refund, can fall on different days.")


@app.command()
def actions(store: Store = None, json: AsJson = False) -> None:
    """What operators have done, newest first."""
    from gateway.admin import overview

    rows = look(store, overview.actions)
    print_json(rows) if json else print_table(rows, empty="No action has been taken.")

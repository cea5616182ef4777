"""Past spend: summed for chargeback, told for one call, or set beside a provider's own history."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import takewhile
from zoneinfo import ZoneInfo

from gateway.admin.overview import Json, refusals
from gateway.billing import UsageRow
from gateway.clock import timestamp
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Hold, TotalUsage, Usage
from gateway.ledger.settlement import ESTIMATED
from gateway.ledger.transaction import Transaction, usage_id
from gateway.money import ONE, as_number, divide_up
from gateway.policy.values import suggestion

GROUPINGS = ("team", "key", "operation", "day")


def report(tx: Transaction, by: list[str], since: date | None = None, until: date | None = None) -> Json:
    """Days are the policy's, and both ends are included."""
    for name in by:
        if name not in GROUPINGS:
            raise ValueError(f"a report is by {', '.join(GROUPINGS)}, not {name!r}{suggestion(name, GROUPINGS)}")
    if len(set(by)) < len(by):
        raise ValueError("name each grouping once")
    if since and until and since > until:
        raise ValueError("the first day is after the last")
    zone = ZoneInfo(published_budgets(tx).timezone)
    all_time = since is None and until is None and "day" not in by
    sums: defaultdict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0])
    totals: defaultdict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0])
    for usage in tx.scan(TotalUsage) if all_time else _usage_between(tx, zone, since, until):
        names = {"team": usage.payer.team, "key": usage.payer.key, "operation": usage.operation}
        group = [names[name] if name != "day" else _day(usage.at, zone) for name in by]
        for cell in sums[*group, usage.payer.provider, usage.unit], totals[usage.payer.provider, usage.unit]:
            cell[:] = cell[0] + usage.calls, cell[1] + usage.spent, cell[2] + usage.usd
    return {
        "timezone": zone.key,
        "rows": _rows([*by, "provider", "unit"], sums),
        "totals": _rows(["provider", "unit"], totals),
    }


def _usage_between(tx: Transaction, zone: ZoneInfo, since: date | None, until: date | None) -> Iterator[Usage]:
    start = max(0, midnight(since, zone)) if since else 0
    end = midnight(until + timedelta(days=1), zone) if until and until < date.max else float("inf")
    return (usage for usage in tx.scan(Usage, usage_id(start)) if usage.at < end)


def midnight(day: date, zone: ZoneInfo) -> float:
    return datetime.combine(day, time(), zone).timestamp()


def _day(at: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(at, zone).date().isoformat()


def _rows(columns: list[str], sums: dict[tuple[str, ...], list[int]]) -> list[Json]:
    return [
        dict(zip(columns, group, strict=True))
        | {"calls": calls, "spent": as_number(spent), "usd": as_number(divide_up(usd, ONE))}
        for group, (calls, spent, usd) in sorted(sums.items())
        if calls or spent
    ]


def as_csv(by: list[str], rows: list[Json]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*by, "provider", "unit", "calls", "spent", "usd"])
    writer.writerows([_inert(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _inert(value: str | int | Decimal) -> str:
    """A spreadsheet runs text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return f"{Decimal(value):f}"


def explain(tx: Transaction, id: str) -> Json:
    entries = tx.history(id) if id.isalnum() else []
    refused = next((refusal for refusal in refusals(tx) if refusal["id"] == id), None)
    if not entries:
        if refused:
            return refused | {"state": "refused", "entries": []}
        raise LookupError(f"no call has the id {id!r}; of refusals, only the latest 200 are kept")
    hold, first = tx.get(Hold, id), entries[0]
    last_note = next((entry.note for entry in reversed(entries) if entry.note), "")
    closed = {"void": "voided", "refund": "refunded"}.get(entries[-1].kind, "posted")
    return {
        "id": id,
        "at": timestamp(int(first.written)),
        "provider": first.provider,
        "account": first.account,
        "team": first.team or None,
        "key": first.key or None,
        "operation": first.operation,
        "state": hold.state if hold else closed,
        "quoted": as_number(sum(e.held for e in takewhile(lambda e: e.kind == "hold", entries))),
        "held": as_number(sum(entry.held for entry in entries)),
        "spent": as_number(sum(entry.spent for entry in entries)),
        "unit": first.unit,
        **({"estimated": True} if last_note.endswith(ESTIMATED) else {}),
        "entries": [
            {
                "at": timestamp(int(e.written)),
                "kind": e.kind,
                "held": as_number(e.held),
                "spent": as_number(e.spent),
                "note": e.note,
            }
            for e in entries
        ],
    }


def reconcile(tx: Transaction, account: str, charges: list[UsageRow], since: date) -> list[Json]:
    """By day and kind of operation. A provider's codes tell kinds apart, but not every operation."""
    zone = ZoneInfo(published_budgets(tx).timezone)
    ours: Counter[tuple[str, str]] = Counter()
    theirs: Counter[tuple[str, str]] = Counter()
    for usage in _usage_between(tx, zone, since, None):
        if usage.payer.account == account:
            ours[_day(usage.at, zone), usage.operation.partition(".")[0]] += usage.spent
    for charge in charges:
        theirs[_day(charge.at, zone), charge.operation.partition(".")[0]] += charge.amount
    return [
        {"day": day, "kind": kind, "ledger": as_number(ours[day, kind]), "provider": as_number(theirs[day, kind])}
        | {"difference": as_number(theirs[day, kind] - ours[day, kind])}
        for day, kind in sorted({*ours, *theirs})
        if ours[day, kind] or theirs[day, kind]
    ]

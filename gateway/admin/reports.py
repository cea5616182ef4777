"""Past spend: summed for chargeback, told for one call, or set beside a provider's own history."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import groupby, pairwise, takewhile
from zoneinfo import ZoneInfo

from gateway.admin.overview import Json, refusals
from gateway.billing import UsageRow
from gateway.clock import timestamp
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Entry, Hold
from gateway.ledger.settlement import ESTIMATED
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.money import ONE, as_number, divide_up
from gateway.policy.values import suggestion

GROUPINGS = ("team", "key", "operation", "day")
_SUMMED_AT_ONCE = 8 * 86400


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
    sums: defaultdict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0])
    totals: defaultdict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0])
    columns = tuple(name for name in by if name != "day")
    for row in _usage(tx, zone, since, until, columns, by_day="day" in by):
        group = [getattr(row, name) if name != "day" else _day(row.at, zone) for name in by]
        for cell in sums[*group, row.provider, row.unit], totals[row.provider, row.unit]:
            cell[:] = cell[0] + row.calls, cell[1] + row.spent, cell[2] + row.spent * row.usd_rate
    return {
        "timezone": zone.key,
        "rows": _rows([*by, "provider", "unit"], sums),
        "totals": _rows(["provider", "unit"], totals),
    }


def _usage(
    tx: Transaction,
    zone: ZoneInfo,
    since: date | None,
    until: date | None,
    by: tuple[str, ...],
    *,
    by_day: bool,
    **equal: str,
) -> Iterator[Entry]:
    """The store adds up the days that are asked for, a few at a time, so that only their sums are ever in memory."""
    if not (since or until or by_day):
        yield from usage.sums(tx.store, 0, FOREVER, by, step=0, **equal)
        return
    first, last = (datetime.fromtimestamp(at, zone).date() for at in usage.span(tx.store))
    first, last = max(first, since or first), min(last, until or last)
    edges = [int(midnight(first + timedelta(days=days), zone)) for days in range((last - first).days + 2)]
    # A change of the clocks makes a day of another length, which is summed by itself.
    for (length, _), days in groupby(pairwise(edges), lambda day: (day[1] - day[0], day[0] // _SUMMED_AT_ONCE)):
        starts = [start for start, _ in days]
        yield from usage.sums(tx.store, starts[0], starts[-1] + length, by, step=length * by_day, **equal)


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
        raise LookupError(f"no call has the id {id!r}; pruned calls are not kept, and of refusals only the latest 200")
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
    for row in _usage(tx, zone, since, None, ("operation",), by_day=True, account=account):
        ours[_day(row.at, zone), row.operation.partition(".")[0]] += row.spent
    for charge in charges:
        theirs[_day(charge.at, zone), charge.operation.partition(".")[0]] += charge.amount
    return [
        {"day": day, "kind": kind, "ledger": as_number(ours[day, kind]), "provider": as_number(theirs[day, kind])}
        | {"difference": as_number(theirs[day, kind] - ours[day, kind])}
        for day, kind in sorted({*ours, *theirs})
        if ours[day, kind] or theirs[day, kind]
    ]

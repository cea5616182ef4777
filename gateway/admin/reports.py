"""Past spend: summed for chargeback, or set beside a provider's own history."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import groupby, pairwise
from operator import add
from zoneinfo import ZoneInfo

from gateway import labels
from gateway.admin.overview import Json
from gateway.billing import UsageRow
from gateway.ledger.allowances import label_of, matches
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Entry, Key
from gateway.ledger.scopes import names_of, renamed
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.money import ONE, as_number, divide_up
from gateway.policy.suggestions import suggestion

GROUPINGS = ("team", "key", "operation", "provider", "model", "day", "month")
_TIMES = ("day", "month")
_SUMS = ("calls", "spent", "usd")
_TAKEN = (*_TIMES, *_SUMS, "unit", "tokens", "key_name")  # A label with one of these names is written `label:NAME`.
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_MOST_NAMES = 12
_SUMMED_AT_ONCE = 8 * 86400


def report(
    tx: Transaction,
    by: list[str],
    since: date | None = None,
    until: date | None = None,
    where: Sequence[str] = (),
    only_team: str | None = None,
) -> Json:
    """Days are the policy's, and both ends are included. Each of `where` is NAME=PATTERN."""
    filters = _filters(tx, where)
    names = {name: _stored_name(name) for name in (*by, *filters)}
    if len({names[name] for name in by}) < len(by):
        raise ValueError("name each grouping once")
    if len(names) > _MOST_NAMES:
        raise ValueError(f"a report groups and filters by at most {_MOST_NAMES} names")
    if since and until and since > until:
        raise ValueError("the first day is after the last")
    zone, seen = ZoneInfo(published_budgets(tx).timezone), set[str]()
    sums: defaultdict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0, 0])
    totals: defaultdict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0, 0])
    groups, by_day = [name for name in by if name != "provider"], any(name in _TIMES for name in names)
    teams = _teams_among(tx, filters) if only_team is None else {"team": names_of(tx, only_team)}
    for row in _usage(tx, zone, since, until, tuple(names.values()), by_day=by_day, **teams):
        values = {name: _value(tx, row, stored, zone) for name, stored in names.items()}
        seen.update(name for name, value in values.items() if value)
        if all(_passes(values[name], patterns) for name, patterns in filters.items()):
            for cell in (
                sums[*(values[name] for name in groups), row.provider, row.unit],
                totals[row.provider, row.unit],
            ):
                cell[:] = map(add, cell, (row.calls, row.spent, row.spent * row.usd_rate, row.tokens))
    for name in names.keys() - seen - {*GROUPINGS}:
        if hint := suggestion(name, GROUPINGS):
            raise ValueError(f"no charge has the label {name!r}{hint}")
    amounts = [*_SUMS, "tokens"] if any(name.startswith(usage.LABEL) for name in names.values()) else [*_SUMS]
    columns = [*groups, "provider", "unit", *amounts]
    rows = _rows(columns, sums)
    if "key" in by:
        key_names = {key.id: key.name for key in tx.scan(Key)}
        columns, rows = [*columns, "key_name"], [row | {"key_name": key_names.get(row["key"], "")} for row in rows]
    return {
        "timezone": zone.key,
        "columns": columns,
        "rows": rows,
        "totals": _rows(["provider", "unit", *amounts], totals),
    }


def _stored_name(name: str) -> str:
    if name in (*labels.COLUMNS, *_TIMES):
        return name
    if name in _TAKEN:
        raise ValueError(f"a report always has `{name}`; for a label of that name, write {usage.LABEL}{name}")
    return usage.LABEL + labels.check_name(name.removeprefix(usage.LABEL))


def _filters(tx: Transaction, where: Sequence[str]) -> dict[str, list[str]]:
    """A name that is given twice may have either value. A key may be given by its name."""
    filters: dict[str, list[str]] = {}
    for name, value in (labels.parse_pair(part) for text in where for part in re.split(r",(?=\s*[a-z][\w:]*=)", text)):
        value = renamed(tx).get(value, value) if name == "team" else value.lower() if name == "model" else value
        filters.setdefault(name, []).append(value)
    if "key" in filters:
        filters["key"] += [key.id for key in tx.scan(Key) if key.name and _passes(key.name, filters["key"])]
    return filters


def _passes(value: str, patterns: list[str]) -> bool:
    return matches(value, tuple(patterns)) if value else "" in patterns


def _teams_among(tx: Transaction, filters: dict[str, list[str]]) -> dict[str, list[str]]:
    """Where it can, the store leaves the other teams out."""
    teams = filters.get("team", [])
    is_plain = teams and all(re.fullmatch(r"[^*?\[\x00-\x1f\ud800-\udfff]+", team) for team in teams)
    return {"team": [name for team in teams for name in names_of(tx, team)]} if is_plain else {}


def _value(tx: Transaction, row: Entry, stored_name: str, zone: ZoneInfo) -> str:
    if stored_name in _TIMES:
        return _day(row.at, zone)[: 7 if stored_name == "month" else None]
    return label_of(stored_name.removeprefix(usage.LABEL), row, row.operation, renamed(tx))


def _usage(
    tx: Transaction,
    zone: ZoneInfo,
    since: date | None,
    until: date | None,
    by: tuple[str, ...],
    *,
    by_day: bool,
    **equal: str | Sequence[str],
) -> Iterator[Entry]:
    """The store adds up the days that are asked for, a few at a time, so that only their sums are ever in memory."""
    if not (since or until or by_day):
        yield from usage.sums(tx.store, 0, FOREVER, by, step=0, **equal)
        return
    first, last = (datetime.fromtimestamp(at, zone).date() for at in usage.span(tx.store))
    first, last = max(first, since or first), min(last, until or last)
    if first > last:
        return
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
        dict(zip(columns, (*group, calls, as_number(spent), as_number(divide_up(usd, ONE)), tokens), strict=False))
        for group, (calls, spent, usd, tokens) in sorted(sums.items())
        if calls or spent
    ]


def as_csv(report: Json) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(report["columns"])
    writer.writerows([_inert(value) for value in row.values()] for row in report["rows"])
    return text.getvalue()


def _inert(value: str | int | Decimal) -> str:
    """A spreadsheet runs text that starts like a formula, and a terminal obeys control characters."""
    if isinstance(value, str):
        shown = _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], value)
        return f"'{shown}" if value.lstrip().startswith(("=", "+", "-", "@")) else shown
    return f"{Decimal(value):f}"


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

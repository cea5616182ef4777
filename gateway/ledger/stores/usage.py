"""Sums of entries, which reports and new budgets read in place of the history.

A watcher adds new entries to the sums each second. Every reader adds those that it has not reached yet, so the sums
are exact at any moment, and no call has to write them.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import chain
from typing import Any

from gateway.labels import REQUEST_DIGITS
from gateway.ledger.records import Entry
from gateway.ledger.stores.base import Statement, Store, marks
from gateway.ledger.windows import FOREVER
from gateway.money import ONE

MINUTE, QUARTER = 60, 900  # Every time zone's days begin on a quarter hour.
LABEL = "label:"
MINUTES_KEPT = 7200
ROLL_UP_AT_ONCE = 50_000
_FOLD_AT_ONCE = 1000
_Equal = Mapping[str, str | Sequence[str]]  # Columns, each with the value or values that it must have.


class _Level(IntEnum):
    """What one row of creditgate_usage sums. The numbers are stored."""

    MINUTE = 1
    QUARTER = 2  # Entries that have not been pruned.
    DAY = 3  # Entries that have been pruned, from the row's time up to the next cut of the day.
    TOTAL = 4
    PROVIDER_QUARTER = 5  # These two are for all of a provider's callers together.
    PROVIDER_DAY = 6
    LABEL_QUARTER = 7  # Only these two tell labels apart, so that their many values slow nothing else down.
    LABEL_DAY = 8


_QUARTERS = _Level.QUARTER, _Level.PROVIDER_QUARTER, _Level.LABEL_QUARTER
_DAYS = _Level.DAY, _Level.PROVIDER_DAY, _Level.LABEL_DAY
_PAYER = ("account", "team", "key")
_NAMES = ("provider", *_PAYER, "operation", "unit", "usd_rate")
_ALL_NAMES = ", ".join([*_NAMES, "labels"])
_AMOUNTS = {
    "held": f"held / {ONE}",
    "held_part": f"held % {ONE}",
    "spent": f"spent / {ONE}",
    "spent_part": f"spent % {ONE}",
    "calls": "calls",
    "held_tokens": "held_tokens",
    "tokens": "tokens",
}
_SUMS = ", ".join(f"SUM({name})" for name in _AMOUNTS)
_ADD_TO_ROW = ", ".join(f"{name} = creditgate_usage.{name} + excluded.{name}" for name in _AMOUNTS)
# Nearly every call has a `request` label of its own, which would keep pruning from folding anything together.
_LABELS_KEPT = f"""CASE WHEN substr(labels, 1, 9) = ',request=' THEN substr(labels, {10 + REQUEST_DIGITS})
    ELSE labels END"""
_SUMMED = "(SELECT summed FROM creditgate_progress)"
_LAST = "(SELECT MAX(number) FROM creditgate_entries)"
_NOT_SUMMED = f"number > {_SUMMED} AND number <= {_LAST}"  # With both ends, PostgreSQL uses the index.
_TAKE_TURN: Statement = "UPDATE creditgate_progress SET summed = summed", ()


def sums(
    store: Store, since: int, until: int, by: tuple[str, ...] = (), *, step: int = 0, **equal: str | Sequence[str]
) -> list[Entry]:
    """Entries added up by provider, unit, USD rate and the columns or labels in `by`, and with `step` by time.

    A label is written `label:NAME`. Times that are not whole quarter hours are known only for the last two hours,
    and not by label.
    """
    return list(_summed(store, _sums_for(store, since, until, by, step, equal), since, until, by, step, equal))


def sums_in_order(
    store: Store, since: int, until: int, by: tuple[str, ...], step: int, equal: _Equal
) -> Iterator[Entry]:
    """As `sums`, within a transaction, sorted by the labels in `by` and read a page at a time.

    Times that are not whole quarter hours are read to the second, from the entries that have not been pruned.
    """
    if _is_by_quarters(since, until, step):
        rows = _sums_for(store, since, until, by, step, equal)
    else:
        rows = f"({_entries(store, 1, f'at >= {since:d} AND at < {until:d}')}) AS entries"
    return _summed(store, rows, since, until, by, step, equal, in_order=True)


def _sums_for(store: Store, since: int, until: int, by: tuple[str, ...], step: int, equal: _Equal) -> str:
    if any(name.startswith(LABEL) for name in by):
        levels, width = [_Level.LABEL_QUARTER, _Level.LABEL_DAY], QUARTER
    elif (since, until, step) == (0, FOREVER, 0):
        levels, width = [_Level.TOTAL], FOREVER
    elif not _is_by_quarters(since, until, step):
        levels, width = [_Level.MINUTE], MINUTE
    elif any(name in _PAYER for name in (*by, *equal)):
        levels, width = [_Level.QUARTER, _Level.DAY], QUARTER
    else:
        levels, width = [_Level.PROVIDER_QUARTER, _Level.PROVIDER_DAY], QUARTER
    listed = ", ".join(map(str, levels))
    table = store.dialect["usage_by_team"] if "team" in equal else "creditgate_usage"
    stored = f"SELECT at, {_ALL_NAMES}, {', '.join(_AMOUNTS)} FROM {table} WHERE level IN ({listed})"
    return f"({stored} UNION ALL {_entries(store, width, _NOT_SUMMED)}) AS both_kinds"


def _is_by_quarters(since: int, until: int, step: int = 0) -> bool:
    return not (since % QUARTER or step % QUARTER or (until % QUARTER and until != FOREVER))


def _entries(store: Store, width: int, where: str) -> str:
    amounts = ", ".join(f"{amount} AS {name}" for name, amount in _AMOUNTS.items())
    return f"SELECT {_rounded(store, width)} AS at, {_ALL_NAMES}, {amounts} FROM creditgate_entries WHERE {where}"


def _summed(
    store: Store,
    rows: str,
    since: int,
    until: int,
    by: tuple[str, ...],
    step: int,
    equal: _Equal,
    *,
    in_order: bool = False,
) -> Iterator[Entry]:
    names = [name for name in _NAMES if name in (*by, "provider", "unit", "usd_rate")]
    labels = [name.removeprefix(LABEL) for name in by if name.startswith(LABEL)]
    groups = ", ".join([*map(store.label, labels), *names, *([f"(at - {since:d}) / {step:d}"] if step else ())])
    among = {name: [value] if isinstance(value, str) else value for name, value in equal.items()}
    tests = [f"at >= {since:d} AND at < {until:d}", *(f"{name} IN ({marks(len(own))})" for name, own in among.items())]
    select = f"SELECT {groups}, {_SUMS} FROM {rows} WHERE {' AND '.join(tests)} GROUP BY {groups}"
    read, order = (store.stream, f" ORDER BY {groups}") if in_order else (store.query, "")
    for row in read(select + order, *chain.from_iterable(among.values())):
        values: dict[str, Any] = dict.fromkeys(_NAMES, "") | dict(zip(names, row[len(labels) :], strict=False))
        values["labels"] = "".join(f",{name}={own}" for name, own in zip(labels, row, strict=False))
        at = since + (row[len(names) + len(labels)] * step if step else 0)
        held, held_part, spent, spent_part, *counts = map(int, row[-len(_AMOUNTS) :])
        values |= {"held": held * ONE + held_part, "spent": spent * ONE + spent_part}
        values |= zip(("calls", "held_tokens", "tokens"), counts, strict=True)
        yield Entry(hold="", kind="sum", at=at, written=at, note="", **values)


def span(store: Store) -> tuple[int, int]:
    """The times of the first entry and the last, pruned or not, to the quarter hour."""
    sources = ["creditgate_entries", f"creditgate_usage WHERE level = {_Level.PROVIDER_DAY}"]
    [row] = store.query(
        "SELECT " + ", ".join(f"(SELECT {end}(at) FROM {rows})" for rows in sources for end in ("MIN", "MAX"))
    )
    times = [int(at) for at in row if at is not None] or [0]
    return min(times), max(times)


def backlog(store: Store) -> tuple[int, int]:
    """The number of the last entry that is in the sums, and that of the last entry."""
    [(summed, last)] = store.query(f"SELECT {_SUMMED}, {_LAST}")
    return summed, last or 0


def roll_up(store: Store, now: float) -> bool:
    """Add some new entries to the sums. False if there were none."""
    summed, last = backlog(store)
    if last <= summed:
        return False
    last, oldest_minute = min(last, summed + ROLL_UP_AT_ONCE), int(now - MINUTES_KEPT) // MINUTE * MINUTE
    # Another replica may have been first.
    new = f"number > {summed:d} AND number <= {last:d} AND {_SUMMED} = {summed:d}"
    store.atomically(
        [
            _TAKE_TURN,
            _add(store, _Level.MINUTE, _rounded(store, MINUTE), f"{new} AND at + 0 >= {oldest_minute}"),
            *(_add(store, level, _rounded(store, QUARTER), new) for level in _QUARTERS),
            _add(store, _Level.TOTAL, "0", new),
            (f"UPDATE creditgate_progress SET summed = {last:d} WHERE summed = {summed:d}", ()),
            (f"DELETE FROM creditgate_usage WHERE level = {_Level.MINUTE} AND at < {oldest_minute}", ()),
        ]
    )
    return True


def _add(
    store: Store, level: _Level, at: str, where: str, parameters: Sequence[object] = (), *, sign: str = ""
) -> Statement:
    is_by_provider = level in (_Level.PROVIDER_QUARTER, _Level.PROVIDER_DAY)
    names = ["''" if is_by_provider and name in _PAYER else name for name in _NAMES]
    names.append({_Level.LABEL_QUARTER: "labels", _Level.LABEL_DAY: _LABELS_KEPT}.get(level, "''"))
    groups = ", ".join(name for name in (at, *names) if name != "''" and not name.isdecimal())
    amounts = ", ".join(f"{sign}SUM({amount})" for amount in _AMOUNTS.values())
    rows = f"SELECT {level}, {at}, {', '.join(names)}, {amounts} FROM creditgate_entries WHERE {where}"
    conflict = f"ON CONFLICT ({store.dialect['usage_key']}) DO UPDATE SET {_ADD_TO_ROW}"
    return f"INSERT INTO creditgate_usage {rows} GROUP BY {groups} {conflict}", parameters


def _rounded(store: Store, width: int) -> str:
    return f"{store.dialect['whole_at']} / {width} * {width}"


def pruned_before(store: Store) -> float:
    return float(store.query("SELECT pruned_before FROM creditgate_progress")[0][0])


def oldest_entries(store: Store, after: tuple[float, int], before: float) -> list[tuple[float, int, str]]:
    """A page of entries in order of time: each one's time, number and hold."""
    later = "at >= ? AND (at > ? OR number > ?) AND at < ?"
    select = f"SELECT at, number, hold FROM creditgate_entries WHERE {later} ORDER BY at, number LIMIT {_FOLD_AT_ONCE}"
    return store.query(select, after[0], *after, before)


def fold(store: Store, holds: set[str], start: int, end: int, before: float) -> int:
    """Replace these holds' entries in a span by sums, unless a hold is open or has a later entry. Returns how many."""
    is_open = "SELECT 1 FROM creditgate_records WHERE key = 'hold/' || hold"
    counts = store.query(
        f"""SELECT hold, SUM(CASE WHEN at >= {start:d} AND at < {end:d} THEN 1 ELSE 0 END) FROM creditgate_entries
            WHERE hold IN ({marks(len(holds))}) GROUP BY hold
            HAVING MAX(at) < ? AND MAX(written) < ? AND MAX(number) <= {_SUMMED} AND NOT EXISTS ({is_open})""",
        *holds, before, before,
    )  # fmt: skip
    if not (closed := [hold for hold, _ in counts]):
        return 0
    # Adding zero keeps the planners from the index on time, which would read the whole day for each page.
    old = f"hold IN ({marks(len(closed))}) AND at + 0 >= {start:d} AND at + 0 < {end:d} AND number + 0 <= {_SUMMED}"
    is_empty = " AND ".join(f"{name} = 0" for name in _AMOUNTS)
    store.atomically(
        [
            _TAKE_TURN,
            ("UPDATE creditgate_progress SET pruned_before = ? WHERE pruned_before < ?", (before, before)),
            *(_add(store, level, str(start), old, closed) for level in _DAYS),
            *(_add(store, level, _rounded(store, QUARTER), old, closed, sign="-") for level in _QUARTERS),
            (f"DELETE FROM creditgate_entries WHERE {old}", closed),
            (f"DELETE FROM creditgate_usage WHERE {is_empty}", ()),
            # SQLite gives the numbers of its last rows out again once they are deleted.
            (f"UPDATE creditgate_progress SET summed = COALESCE({_LAST}, 0) WHERE summed > COALESCE({_LAST}, 0)", ()),
        ]
    )
    return sum(int(count) for _, count in counts)


def folded(store: Store) -> list[Entry]:
    """All that was pruned, by team."""
    days = f"(SELECT * FROM creditgate_usage WHERE level = {_Level.DAY}) AS days"
    return list(_summed(store, days, 0, FOREVER, ("team",), 0, {}))


def copy_folded(source: Store, target: Store) -> None:
    """The other sums can be made again from the entries."""
    levels = f"level IN ({', '.join(map(str, _DAYS))})"
    days = source.query(f"SELECT at FROM creditgate_usage WHERE {levels} GROUP BY at")
    for (at,) in days:
        rows = source.query(f"SELECT * FROM creditgate_usage WHERE {levels} AND at = ?", at)
        target.insert("INSERT INTO creditgate_usage", rows)
    totals = f"SELECT {_Level.TOTAL}, 0, {_ALL_NAMES}, {_SUMS} FROM creditgate_usage"
    target.query(f"INSERT INTO creditgate_usage {totals} WHERE level = {_Level.DAY} GROUP BY {_ALL_NAMES}")
    target.query("UPDATE creditgate_progress SET pruned_before = ?", pruned_before(source))

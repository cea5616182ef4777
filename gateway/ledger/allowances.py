"""The totals of tracked budgets: one record for each window and each value of the budget's `each` labels.

A record is made by the first charge that counts in it and expires with its window, so a call reads only its own.
"""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import lru_cache

from msgspec import structs

from gateway import labels
from gateway.ledger import totals
from gateway.ledger.records import ALERT_AT, Allowance, Entry, Limit, Payer, TrackedBudget, WindowTotal, digest
from gateway.ledger.stores.usage import MINUTE, QUARTER
from gateway.ledger.transaction import Transaction, encode_record
from gateway.ledger.windows import FOREVER, window
from gateway.money import CALLS

_LONGEST_IN_ID = 80
_COLUMNS = frozenset(labels.COLUMNS)
_DATE = re.compile(r"-(\d{4}-\d\d-\d\d|\d{8}|latest)$")  # A budget for a model covers its dated versions.


@lru_cache(maxsize=32768)
def definition(limit: Limit, unit: str) -> tuple[str, Limit]:
    """All of a budget that decides its totals, and an id for that."""
    kept = structs.replace(limit, amount=0, unit=unit, alert_at=ALERT_AT, mode="shadow" * (limit.mode == "shadow"))
    if limit.rolling:
        kept = structs.replace(kept, per="", timezone="UTC")
    return digest(encode_record(kept).decode())[:16], kept


def label_of(name: str, payer: Payer | Entry, operation: str, renamed: Mapping[str, str]) -> str:
    if name not in labels.COLUMNS:
        return labels.value_in(payer.labels, name)
    if name == "team":
        return renamed.get(payer.team, payer.team)
    return operation if name == "operation" else payer.key if name == "key" else payer.provider


def matches(value: str, patterns: tuple[str, ...]) -> bool:
    return bool(value) and any(value == pattern or fnmatchcase(value, pattern) for pattern in patterns)


def each_value(limit: Limit, payer: Payer | Entry, operation: str, renamed: Mapping[str, str]) -> str | None:
    """The labels that pick a charge's allowance. None if the budget does not cover the charge."""
    if not totals.covers(limit, payer.provider, operation):
        return None
    for name, patterns in limit.where:
        if name == "team" and renamed:
            patterns = tuple(renamed.get(pattern, pattern) for pattern in patterns)
        value = label_of(name, payer, operation, renamed)
        if not (matches(value, patterns) or (name == "model" and matches(_DATE.sub("", value), patterns))):
            return None
    if not limit.each:
        return ""
    if _COLUMNS.isdisjoint(limit.each):
        return _value_among(payer.labels, limit.each)
    values = {name: label_of(name, payer, operation, renamed) for name in limit.each}
    return _value_among(labels.encode(values), limit.each)


@lru_cache(maxsize=1024)
def _value_among(all_labels: str, each: tuple[str, ...]) -> str | None:
    """A call needs this at every step from its admission to its settlement."""
    if "request" in each and not labels.value_in(all_labels, "request"):
        return None  # A session's renewals have no `request`, as they are meant to repeat.
    return labels.only(all_labels, each)


def value_given(limit: Limit, known: labels.Labels, *, are_all: bool = True) -> str | None:
    """As `each_value`, with no call at hand. A label that only a call would have rules nothing out.

    Without `are_all`, no label that is missing does.
    """
    known = {**known, "model": known["model"].lower()} if "model" in known else known
    for name, patterns in limit.where:
        if (name in known or (are_all and name not in labels.SET_BY_GATEWAY)) and not matches(
            known.get(name, ""), patterns
        ):
            return None
    return labels.encode({name: known.get(name, "") for name in limit.each})


def step_of(limit: Limit) -> int:
    """At most a sixtieth of a rolling window. Money takes whole minutes, as that is how sessions are charged."""
    step = limit.rolling // 60
    if step >= QUARTER:
        return step // QUARTER * QUARTER
    return max(1, step) if limit.unit == CALLS else max(MINUTE, step // MINUTE * MINUTE)


def window_of(limit: Limit, at: float) -> tuple[int, int]:
    return (0, FOREVER) if limit.rolling else window(limit.per, limit.timezone, limit.billing_day, at)


def first_counted(limit: Limit, now: float) -> int:
    return int(now - limit.rolling) // step_of(limit) * step_of(limit) if limit.rolling else window_of(limit, now)[0]


def allowance_id(budget_id: str, start: int, value: str) -> str:
    return f"{budget_id}/{start}/{value if len(value) <= _LONGEST_IN_ID else digest(value)}"


def blank_total(kept: Limit, at: float) -> WindowTotal:
    step = step_of(kept) if kept.rolling else 0
    return WindowTotal(kept.unit or "", *window_of(kept, at), step=step, rolling=kept.rolling)


def allowance_for(tx: Transaction, tracked: TrackedBudget, start: int, value: str) -> Allowance:
    """As it stands now, in the window that begins at `start`. A new one is stored only if it is saved."""
    allowance = tx.ensure(Allowance, allowance_id(tracked.id, start, value))
    if not allowance.total.unit:
        allowance.total, allowance.labels = blank_total(tracked.limit, start), value
    elif allowance.total.slots and totals.drop_old_slots(tx, allowance.total):
        save(tx, allowance)
    return allowance


def save(tx: Transaction, allowance: Allowance) -> None:
    total = allowance.total
    if total.rolling:
        allowance.expires = totals.freed_at(total, total.slots[-1]) if total.slots else tx.now
    elif total.end != FOREVER:
        allowance.expires = total.end
    tx.put(allowance)

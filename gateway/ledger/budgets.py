"""Where each budget stands, and the one way in which entries are written, which keeps every total up to date."""

from collections import Counter

from msgspec import Struct

from gateway import labels
from gateway.ledger import allowances, totals
from gateway.ledger.notices import notify
from gateway.ledger.plain_totals import total_in
from gateway.ledger.records import Allowance, Entry, Hold, Limit, Scope, TrackedBudget, WindowTotal
from gateway.ledger.scopes import SHARED, renamed, scope_ids, scope_of
from gateway.ledger.tracking import tracked_in
from gateway.ledger.transaction import Transaction
from gateway.money import ONE, Quantity, divide_up, format_amount

MOST_ALERTS = 30  # An hour, for all the allowances of one budget, whose number is up to callers.


class Limits(Struct, frozen=True):
    """Everything that limits one caller at one provider."""

    budgets: tuple[Limit, ...] = ()
    keep: int = 0
    ignores_balance: bool = False
    max_cost: Quantity | None = None
    team_sessions: int | None = None
    provider_sessions: int | None = None
    session_length: float | None = None
    shadow: bool = False
    goes_by_model: bool = False  # One of the budgets names the label `model`.

    @property
    def only_watches(self) -> bool:
        return self.shadow and not any(limit.mode == "enforce" for limit in self.budgets)

    def enforces(self, limit: Limit) -> bool:
        return limit.mode == "enforce" if self.shadow else limit.mode != "shadow"


class Total(Struct, gc=False):
    """A total, and where it is kept."""

    sums: WindowTotal
    scope: Scope
    tracked: TrackedBudget | None = None
    allowance: Allowance | None = None

    def save(self, tx: Transaction) -> None:
        allowances.save(tx, self.allowance) if self.allowance else tx.put(self.scope)


class BudgetStatus(Struct, gc=False):
    """Where a budget stands."""

    limit: Limit
    unit: str
    allowed: int  # the limit plus grants
    spent: int
    held: int
    remaining: int  # negative once overspent
    resets_at: int | None
    labels: str = ""  # Those that pick this allowance.
    since: int = 0  # When its window began, or the oldest spend that a rolling one still counts.


def total_for(tx: Transaction, limit: Limit, unit: str, at: float, value: str = "") -> Total:
    """`value` has the labels that pick an allowance of a budget with `each`."""
    scope, limit = scope_of(tx, limit)
    if limit.is_plain:
        return Total(total_in(tx, scope, limit, unit, at), scope)
    tracked = tracked_in(tx, scope, limit, unit, value)
    allowance = allowances.allowance_for(tx, tracked, allowances.window_of(limit, at)[0], value)
    return Total(allowance.total, scope, tracked, allowance)


def value_for(tx: Transaction, limit: Limit, unit: str, hold: Hold) -> str | None:
    """The `value` for `total_for`, or None if the budget does not cover this hold."""
    if limit.is_plain:
        return "" if totals.covers(limit, hold.payer.provider, hold.operation) else None
    if (value := allowances.each_value(limit, hold.payer, hold.operation, renamed(tx))) is None:
        tracked_in(tx, *scope_of(tx, limit), unit)  # It stays tracked, however seldom it applies.
    return value


def status_of(tx: Transaction, limit: Limit, own_unit: str, value: str = "") -> BudgetStatus:
    total = total_for(tx, limit, limit.unit or own_unit, tx.now, value).sums
    allowed = limit.amount + total.granted
    spent, held = divide_up(total.spent, ONE), divide_up(total.held, ONE)
    resets_at, since = totals.resets_at(total), total.slots[0].start if total.slots else total.start
    return BudgetStatus(limit, total.unit, allowed, spent, held, allowed - spent - held, resets_at, value, since)


def append(
    tx: Transaction,
    hold: Hold,
    kind: str,
    *,
    held: int = 0,
    spent: int = 0,
    calls: int = 0,
    held_tokens: int = 0,
    tokens: int = 0,
    at: float = 0,
    note: str = "",
) -> None:
    """Write an entry, and count it in every total that covers it."""
    payer = hold.payer
    at = at or hold.at
    entry = Entry(
        hold.id, kind, at, tx.now, payer.provider, payer.account, payer.team, payer.key,
        hold.operation, hold.unit, hold.usd_rate, held, spent, calls, note, payer.labels, held_tokens, tokens,
    )  # fmt: skip
    tx.entries.append(entry)
    for id in scope_ids(tx, payer):
        scope = tx.ensure(Scope, id)
        if at // 60 * 60 > scope.latest:
            scope.latest = at // 60 * 60
        for total in scope.totals:
            if totals.add_entry(total, entry, tx.now) and total.limit and (spent or calls or tokens):
                _watch_thresholds(tx, Total(total, scope))
        if scope.tracked:
            _add_to_allowances(tx, scope, entry)
        tx.put(scope)
    if (shared := tx.ensure(Scope, SHARED)).tracked:
        _add_to_allowances(tx, shared, entry)


def _add_to_allowances(tx: Transaction, scope: Scope, entry: Entry) -> None:
    for tracked in scope.tracked:
        if tracked.until < tx.now:
            scope.tracked = [other for other in scope.tracked if other is not tracked]
            tx.put(scope)
            continue
        if (value := allowances.each_value(tracked.limit, entry, entry.operation, renamed(tx))) is None:
            continue
        start, end = allowances.window_of(tracked.limit, entry.at)
        if end <= tx.now:
            continue
        allowance = allowances.allowance_for(tx, tracked, start, value)
        if totals.add_entry(allowance.total, entry, tx.now):
            allowances.save(tx, allowance)
            if allowance.total.limit and (entry.spent or entry.calls or entry.tokens):
                _watch_thresholds(tx, Total(allowance.total, scope, tracked, allowance))


def take_back(tx: Transaction, hold: Hold, amount: int, note: str) -> None:
    """Lower a charge in the windows that it was made in, the latest first."""
    charged: Counter[float] = Counter()
    for entry in tx.history(hold.id) if amount > 0 else ():
        charged[entry.at] += entry.spent
    for at in sorted(charged, reverse=True):
        if (part := min(charged[at], amount)) > 0:
            append(tx, hold, "adjust", spent=-part, at=at, note=note)
            amount -= part


def _watch_thresholds(tx: Transaction, total: Total) -> None:
    sums = total.sums
    for percent in sums.alert_at:
        if percent > sums.warned:
            if (gap := percent * sums.limit * ONE // 100 - sums.spent) > 0:
                tx.relies_on(sums, ("spent",), rise=gap - 1)
                return
            warn(tx, total, percent)


def warn(tx: Transaction, total: Total, percent: int) -> None:
    """Give notice of each threshold up to this one, once a window."""
    sums = total.sums
    for threshold in sums.alert_at:
        if sums.warned < threshold <= percent:
            sums.warned = threshold
            total.save(tx)
            _give_notice(tx, total, threshold)


def _give_notice(tx: Transaction, total: Total, threshold: int) -> None:
    sums, scope_id, tracked = total.sums, total.scope.id, total.tracked
    spent, limit = format_amount(divide_up(sums.spent, ONE)), format_amount(sums.limit)
    details: dict[str, object] = {"scope": scope_id, "spent": spent, "limit": limit, "unit": sums.unit}
    once = f"{scope_id} {sums.unit} {sums.start} {sums.end} {sums.provider} {sums.operations}"
    who, kind, ending = "All teams" if scope_id == SHARED else scope_id.replace(":", " ", 1), "a budget", ""
    if tracked and total.allowance:
        once = f"{total.allowance.id} {int(tx.now // sums.rolling) if sums.rolling else 0}"
        about = {name: " or ".join(patterns) for name, patterns in tracked.limit.where}
        if about := about | {**labels.decode(total.allowance.labels)}:
            who, details["labels"] = f"{who} ({labels.describe(about)})", about
        if tracked.limit.mode == "shadow":
            kind, details["shadow"] = "a shadow budget", True
    if tracked and tracked.limit.each:
        hour = int(tx.now // 3600)
        if (count := tracked.alerts[1] + 1 if tracked.alerts[0] == hour else 1) > MOST_ALERTS:
            return
        tracked.alerts = hour, count
        tx.put(total.scope)
        ending = " This budget raises no more alerts this hour." if count == MOST_ALERTS else ""
    verb = "have" if scope_id == SHARED else "has"
    text = f"{who} {verb} reached {threshold}% of {kind}: {spent} of {limit} {sums.unit} spent.{ending}"
    notify(tx, f"budget_{threshold}", once, text, **details)

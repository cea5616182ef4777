"""Sets each hold's entries beside what the provider billed for it."""

from collections import Counter, defaultdict
from decimal import Decimal

from gateway.ledger.settlement import ESTIMATED
from gateway.money import ONE, format_amount
from tests.soak.plan import EVERYONE


def total(entries, column):
    return sum(getattr(entry, column) for entry in entries)


def audit_holds(entries, bills, uncertain):
    """Returns the faults by name, each with its evidence, and the amounts that the ledger could not be sure of."""
    names = "lost charges", "double charges", "charges above the bill", "charges to the wrong team", "money still held"
    faults, doubts = {name: [] for name in names}, Counter()
    times_billed = Counter(bill.call for bill in bills.values())
    for id in sorted({*entries, *bills}):
        own, bill = entries.get(id, []), bills.get(id)
        spent, owed = total(own, "spent"), bill.net if bill else 0
        doubt = _doubt(own, bill, id in uncertain) if spent > owed else None
        found = {
            "lost charges": spent < owed or (bill and not own),
            "double charges": _is_doubled(own) or (bill and times_billed[bill.call] > 1),
            "charges above the bill": spent > owed and not doubt,
            "charges to the wrong team": bill and any(entry.team != bill.team for entry in own),
            "money still held": total(own, "held"),
        }
        for name in filter(found.get, names):
            faults[name].append(_story(id, own, bill))
        if doubt:
            doubts[f"{own[0].unit} {doubt}"] += spent - owed
    return faults, doubts


def _doubt(own, bill, is_uncertain):
    """Why the ledger may show more than the bill, if it may. It never may show more than the call held."""
    if total(own, "spent") > sum(entry.held for entry in own if entry.kind == "hold"):
        return None
    if is_uncertain:
        return "uncertain, above the bill"
    if bill and bill.kind == "chat" and own[-1].note.endswith(ESTIMATED):
        return "estimated, above the bill"
    # A broken reply, or the usage history, shows that a call was billed but not which job to follow.
    if bill and bill.refunded_at and any(cause in own[-1].note for cause in ("reply broke off", "usage history")):
        return "refunded unseen"
    return None


def _is_doubled(own):
    if sum(entry.calls > 0 for entry in own) > 1 or total(own, "calls") < 0:
        return True
    if own and own[0].operation.startswith("session"):
        return False  # A session holds and posts many times, and is judged by its total.
    kinds = Counter(entry.kind for entry in own)
    return max(kinds.values(), default=0) > 1 or sum(entry.held < 0 for entry in own) > 1


def _story(id, own, bill):
    billed = f"billed {format_amount(bill.net)} for {bill.call} at {bill.at:.3f}" if bill else "not billed"
    lines = [
        f"{e.written:.3f} {e.team} {e.operation} {e.kind} "
        f"held {format_amount(e.held)} spent {format_amount(e.spent)} {e.note}"
        for e in own
    ]
    return "\n      ".join([f"{id}, {billed}", *lines])


def peaks(bills):
    """The most that each budget had been billed at any moment. A refund must not hide an overspend before it."""
    changes = [(bill.at, bill.gross, bill) for bill in bills.values()]
    changes += [(bill.refunded_at, -bill.gross, bill) for bill in bills.values() if bill.refunded_at]
    billed, most = Counter(), Counter()
    for _, amount, bill in sorted(changes, key=lambda change: change[:2]):
        for budget in (bill.provider, bill.team), (bill.provider, EVERYONE):
            billed[budget] += amount
            most[budget] = max(most[budget], billed[budget])
    return most


def spent_by_budget(entries):
    spent = defaultdict(int)
    for own in entries.values():
        for team in own[0].team, EVERYONE:
            spent[own[0].provider, team] += total(own, "spent")
    return spent


def report_faults(report, spent):
    """Where a report by team differs from the entries, including those that were pruned."""
    reported = {(row["provider"], row["team"]): int(Decimal(row["spent"]) * ONE) for row in report["rows"]}
    budgets = [budget for budget in sorted({*reported, *spent}) if budget[1] != EVERYONE]
    pairs = {budget: (reported.get(budget, 0), spent.get(budget, 0)) for budget in budgets}
    return [
        f"{budget}: {said} reported, {summed} written" for budget, (said, summed) in pairs.items() if said != summed
    ]

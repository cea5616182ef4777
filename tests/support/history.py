"""A long history, written in bulk by the store itself."""

from gateway.ledger.records import Scope
from gateway.ledger.stores import usage
from gateway.ledger.stores.base import ENTRY_COLUMNS
from gateway.ledger.transaction import transaction
from gateway.money import ONE

ACCOUNT = "bithuman/u-1"
_AT_ONCE = 100_000


def add_history(store, *, calls, since, until, teams=1, cost=250):
    """Calls by team-0, team-1 and so on in turn, evenly spread, each with a hold and a post."""
    gap, amount = (until - since) / calls, cost * ONE
    for first in range(0, calls, _AT_ONCE):
        last, at = min(first + _AT_ONCE, calls) - 1, f"{since} + n * {gap!r}"
        rows = f"""
            WITH RECURSIVE calls(n) AS (SELECT {first} UNION ALL SELECT n + 1 FROM calls WHERE n < {last}),
            kinds(kind, held, spent, made) AS (VALUES ('hold', {amount}, 0, 1), ('post', -{amount}, {amount}, 0))
            SELECT '0x{int(since):x}' || (n + 100000000), kind, {at}, {at}, 'bithuman', '{ACCOUNT}',
                'team-' || (n - n / {teams} * {teams}), '', 'agent.generate', 'credits', {ONE // 100},
                held, spent, made, '', '', 0, 0
            FROM calls, kinds ORDER BY n, kind"""
        store.atomically([(f"INSERT INTO creditgate_entries ({ENTRY_COLUMNS}) {rows}", ())])
        while usage.roll_up(store, until + usage.MINUTES_KEPT):
            pass
    with transaction(store, write=True) as tx:
        ids = ["provider:bithuman", *(f"team:team-{number}" for number in range(teams))]
        tx.prefetch((Scope, id) for id in ids)
        for scope in (tx.ensure(Scope, id) for id in ids):
            scope.latest = max(scope.latest, until // 60 * 60)
            tx.put(scope)

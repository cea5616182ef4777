"""Gateway keys made by command. Only their digests are kept."""

import secrets

from gateway.ledger import restores
from gateway.ledger.records import Key, Revision
from gateway.ledger.transaction import Transaction

PREFIX = "cg_"
FROM_POLICY = "policy-"  # begins the id of a key in the policy, which has no budget of its own


def new_key() -> tuple[str, str]:
    """A key's public id, and the key."""
    return secrets.token_hex(4), PREFIX + secrets.token_urlsafe(30)


def save(tx: Transaction, key: Key) -> None:
    revision = tx.ensure(Revision, "keys")
    revision.number += 1
    tx.put(revision)
    tx.put(key)


def changed_since(tx: Transaction, known: int, revoked: frozenset[str]) -> tuple[int, list[Key], bool] | None:
    """The revision, every key, and whether the ledger has gone back in time. None if nothing has changed."""
    revision = tx.ensure(Revision, "keys")
    if revision.number == known:
        return None
    keys = tx.scan(Key)
    revived = [key for key in keys if key.id in revoked and not key.revoked]
    if went_back := bool(revived) or revision.number < known:
        restores.note_noticed(tx)
    for key in revived:
        key.revoked = True
        save(tx, key)
    return revision.number, keys, went_back

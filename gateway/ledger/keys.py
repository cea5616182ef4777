"""Gateway keys made by command. Only their digests are kept."""

import secrets

from msgspec import Struct

from gateway.ledger import restores
from gateway.ledger.records import Key, Revision
from gateway.ledger.transaction import Transaction

PREFIX = "cg_"
FROM_POLICY = "policy-"  # begins the id of a key in the policy, which has no budget of its own
_MOST_RECENT = 100


def new_key() -> tuple[str, str]:
    """A key's public id, and the key."""
    return secrets.token_hex(4), PREFIX + secrets.token_urlsafe(30)


def save(tx: Transaction, key: Key) -> None:
    revision = tx.ensure(Revision, "keys")
    revision.number += 1
    revision.recent = [*revision.recent[1 - _MOST_RECENT :], key.id]
    tx.put(revision)
    tx.put(key)


class KeyChanges(Struct, frozen=True):
    revision: int
    keys: list[Key]
    is_all: bool  # Otherwise they are only those that have changed.


def changed_since(tx: Transaction, known: int) -> KeyChanges | None:
    revision = tx.ensure(Revision, "keys")
    if not (count := revision.number - known):
        return None
    if not 0 < count <= len(revision.recent):
        return KeyChanges(revision.number, tx.scan(Key), True)
    tx.prefetch((Key, id) for id in revision.recent[-count:])
    return KeyChanges(revision.number, [key for id in revision.recent[-count:] if (key := tx.get(Key, id))], False)


def revoke_again(tx: Transaction, ids: list[str]) -> None:
    """The ledger has gone back in time, and these keys were revoked after that moment."""
    restores.note_noticed(tx)
    for id in ids:
        if key := tx.get(Key, id):
            key.revoked = True
            save(tx, key)

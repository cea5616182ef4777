"""Gateway keys made by command. Only their digests are kept."""

import secrets

from gateway.ledger import restores
from gateway.ledger.book import Book
from gateway.ledger.records import Key, Revision

PREFIX = "cg_"
FROM_POLICY = "policy-"  # begins the id of a key in the policy, which has no budget of its own


def new_key() -> tuple[str, str]:
    """A key's public id, and the key."""
    return secrets.token_hex(4), PREFIX + secrets.token_urlsafe(30)


def save(book: Book, key: Key) -> None:
    revision = book.ensure(Revision, "keys")
    revision.number += 1
    book.put(revision)
    book.put(key)


def changed_since(book: Book, known: int, revoked: frozenset[str]) -> tuple[int, list[Key], bool] | None:
    """The revision, every key, and whether the ledger has gone back in time. None if nothing has changed."""
    revision = book.ensure(Revision, "keys")
    if revision.number == known:
        return None
    keys = book.scan(Key)
    revived = [key for key in keys if key.id in revoked and not key.revoked]
    if went_back := bool(revived) or revision.number < known:
        restores.note_noticed(book)
    for key in revived:
        key.revoked = True
        save(book, key)
    return revision.number, keys, went_back

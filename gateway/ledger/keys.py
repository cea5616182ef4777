"""Gateway keys made by command. Only their digests are kept."""

import secrets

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


def changed_since(book: Book, known: int) -> tuple[int, list[Key]] | None:
    revision = book.ensure(Revision, "keys").number
    return None if revision == known else (revision, book.scan(Key))

"""The budgets in force, as the running gateway last published them."""

from collections.abc import Callable

from gateway.ledger.book import Book
from gateway.ledger.records import Limit, Outline, Serving
from gateway.ledger.replicas import is_gone


def outline_of(book: Book) -> Outline:
    return book.ensure(Outline, "policy")


def publish(book: Book, me: str, outline: Callable[[], Outline], fault: str | None = None) -> None:
    book.put(outline())
    book.put(Serving(id="policy", replica=me, fault=fault))


def keep_published(book: Book, me: str, outline: Callable[[], Outline], fault: str | None) -> None:
    """Another gateway with another policy may have come and gone."""
    serving = book.ensure(Serving, "policy")
    if is_gone(book, serving.replica, me):
        publish(book, me, outline, fault)
    elif serving.replica == me and serving.fault != fault:
        serving.fault = fault
        book.put(serving)


def unit_of(limit: Limit, outline: Outline) -> str:
    provider = limit.name if limit.scope == "provider" else limit.provider
    return limit.unit or outline.units.get(provider or "") or next(iter(outline.units.values()), "credits")

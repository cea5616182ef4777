"""The budgets in force, as the running gateway last published them."""

from gateway.ledger.book import Book
from gateway.ledger.records import Limit, Outline


def outline_of(book: Book) -> Outline:
    return book.ensure(Outline, "policy")


def unit_of(limit: Limit, outline: Outline) -> str:
    provider = limit.name if limit.scope == "provider" else limit.provider
    return limit.unit or outline.units.get(provider or "") or next(iter(outline.units.values()), "credits")

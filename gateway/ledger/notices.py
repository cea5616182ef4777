"""Queues what is worth an alert, once."""

from typing import Any

from gateway.ledger.records import Notice, digest
from gateway.ledger.transaction import Transaction

_LIFETIME = 86400


def notice_of(tx: Transaction, event: str, once: str) -> Notice | None:
    return tx.get(Notice, _notice_id(event, once))


def notify(tx: Transaction, event: str, once: str, text: str, **details: Any) -> None:
    """Queue a notice, unless there has been one for this `event` and `once` within a day."""
    if notice_of(tx, event, once) is None:
        id, expires = _notice_id(event, once), tx.now + _LIFETIME
        tx.put(Notice(id=id, event=event, text=text, at=tx.now, details=details, expires=expires))


def _notice_id(event: str, once: str) -> str:
    return digest(event, once)[:24]

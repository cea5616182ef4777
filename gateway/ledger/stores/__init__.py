"""From a store's address to an open store."""

import os
from pathlib import Path

from platformdirs import user_data_path

from gateway.ledger.stores.base import Store, StoreError
from gateway.ledger.stores.sqlite import SqliteStore
from gateway.ledger.stores.upgrade import finish_upgrade


def open_store(url: str | None = None, *, must_exist: bool = False) -> Store:
    store: Store
    if url and url.startswith(("postgresql://", "postgres://")):
        from gateway.ledger.stores.postgres import PostgresStore  # It is slow to import, and most users never need it.

        store = PostgresStore(url, must_exist=must_exist)
    else:
        store = SqliteStore(sqlite_path(url), must_exist=must_exist)
    try:
        finish_upgrade(store)
    except StoreError:
        store.close()
        raise
    return store


def sqlite_path(url: str | None) -> Path:
    if not url:
        return user_data_path("creditgate") / "ledger.db"
    file = url.removeprefix("sqlite:///")
    if file in (url, "", ":memory:"):
        raise StoreError("a store is sqlite:///FILE (four slashes for an absolute path) or postgresql://…")
    return Path(os.path.expanduser(file))  # unlike Path's, it does not raise for an unknown user

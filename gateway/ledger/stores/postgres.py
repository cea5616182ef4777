"""The store that replicas share."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import msgspec
import psycopg
from psycopg.conninfo import conninfo_to_dict

from gateway.ledger.records import Entry
from gateway.ledger.stores.base import ENTRY_COLUMNS, Row, Store, StoreError

_MIGRATION_LOCK = 0x63726564_69746761
_CONNECTION_DEFAULTS: dict[str, Any] = {
    "connect_timeout": 3,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "client_encoding": "utf8",
    "fallback_application_name": "creditgate",
}
# A replica that freezes while it holds the lock loses its connection rather than stall the others.
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '5s'"
_STATE = "SELECT version, EXTRACT(epoch FROM clock_timestamp())::float8"
# The subquery makes it the time at which the lock was won.
_BEGIN_WRITE = f"{_BEGIN}; {_STATE} FROM (SELECT version FROM creditgate_schema FOR UPDATE) AS locked"
_BEGIN_READ = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {_STATE} FROM creditgate_schema"
_WRITE = f"""
    WITH saved AS (
        INSERT INTO creditgate_records SELECT r->>0, (r->>1)::float8, r->>2 FROM jsonb_array_elements(?::jsonb) r
        ON CONFLICT (key) DO UPDATE SET expires = excluded.expires, data = excluded.data
    ), deleted AS (
        DELETE FROM creditgate_records WHERE key = ANY(ARRAY(SELECT json_array_elements_text(?::json)))
    )
    INSERT INTO creditgate_entries ({ENTRY_COLUMNS})
    SELECT {ENTRY_COLUMNS} FROM json_populate_recordset(NULL::creditgate_entries, ?::json)"""


class PostgresStore(Store):
    dialect: ClassVar = {"key": 'TEXT COLLATE "C"', "serial": "BIGSERIAL PRIMARY KEY"}

    def __init__(self, url: str, *, must_exist: bool = False) -> None:
        self._url, self._settings = url, _CONNECTION_DEFAULTS | _parse(url)
        self.name = f"PostgreSQL database {self._settings.get('dbname', '')}".strip()
        self._db = self._connect()
        self._prepare(must_exist=must_exist)

    def _has_schema(self) -> bool:
        # Not to_regclass, whose cache may not show a table made while this transaction waited for its lock.
        listed = "SELECT 1 FROM pg_tables WHERE tablename = 'creditgate_schema'"
        return bool(self.query(f"{listed} AND schemaname = ANY(current_schemas(false))"))

    def _begin_migration(self) -> None:
        self.query(f"{_BEGIN}; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")

    def _connect(self) -> psycopg.Connection[Any]:
        try:
            return psycopg.connect(autocommit=True, **self._settings)
        except (psycopg.Error, UnicodeError) as error:  # the latter for a host that cannot be a DNS name
            raise self._explain(error) from None

    def _explain(self, error: Exception) -> StoreError:
        cause = str(error).strip().partition("\n")[0]
        password = self._settings.get("password")
        return StoreError(f"{self.name}: {cause.replace(password, '***') if password else cause}")

    def begin(self, *, write: bool) -> float:
        statement = _BEGIN_WRITE if write else _BEGIN_READ
        try:
            [(version, now)] = self.query(statement)
        except StoreError:
            if not self._db.closed:
                raise
            self._db = self._connect()  # nothing had begun, so starting over is safe
            [(version, now)] = self.query(statement)
        self._refuse_newer(version)
        return float(now)

    def write(self, rows: Sequence[Row], deleted: Sequence[str], entries: Sequence[Entry]) -> None:
        if rows or deleted or entries:
            self.query(_WRITE, _json(rows), _json(deleted), _json(entries))

    def rollback(self) -> None:
        with suppress(psycopg.Error):
            self._db.rollback()

    def load(self, keys: Collection[str]) -> dict[str, str]:
        wanted = "ARRAY(SELECT json_array_elements_text(?::json))"
        return dict(self.query(f"SELECT key, data FROM creditgate_records WHERE key = ANY({wanted})", _json([*keys])))

    def query(self, sql: str, *parameters: object) -> list[Any]:
        try:
            if parameters:
                cursor = self._db.execute(sql.replace("%", "%%").replace("?", "%s"), parameters)
            else:
                cursor = self._db.execute(sql, prepare=False)
            while cursor.nextset():
                pass
            return cursor.fetchall() if cursor.pgresult and cursor.pgresult.nfields else []
        except (psycopg.DataError, psycopg.errors.ProgramLimitExceeded) as error:
            # The fault is in one rule's data. Taken for an outage, it would be retried for ever, ahead of all else.
            raise ValueError(str(self._explain(error))) from None
        except psycopg.Error as error:
            raise self._explain(error) from None

    def twin(self) -> "PostgresStore":
        return PostgresStore(self._url, must_exist=True)

    def close(self) -> None:
        self._db.close()


def _parse(url: str) -> dict[str, Any]:
    with suppress(psycopg.Error, UnicodeError):
        settings: dict[str, Any] = conninfo_to_dict(url)
        # A bare @ or / in a password spills the rest of it into these, which errors quote.
        spilled = "@" in settings.get("host", "") + settings.get("dbname", "")
        if not spilled and re.fullmatch(r"[\d,]*", settings.get("port", "")):
            return settings
    raise StoreError("the store's postgresql:// address is malformed; percent-encode any @, / or % in its password")


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()

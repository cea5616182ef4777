"""The store that replicas share."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import msgspec
import psycopg
from psycopg.conninfo import conninfo_to_dict

from gateway.ledger.records import Entry
from gateway.ledger.store import ENTRY_COLUMNS, Row, Store, StoreError

_MIGRATION_LOCK = 0x63726564_69746761
_CONNECTION_DEFAULTS = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 5}
_NOW = "SELECT EXTRACT(epoch FROM clock_timestamp())::float8"
# A replica that freezes while it holds the lock loses its connection rather than stall the others.
_BEGIN_WRITE = f"""BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '5s';
    SELECT FROM creditgate_schema FOR UPDATE; {_NOW}"""
_BEGIN_READ = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {_NOW}"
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
    dialect: ClassVar = {"key": 'TEXT COLLATE "C"', "serial": "BIGSERIAL PRIMARY KEY", "packed": ""}

    def __init__(self, url: str) -> None:
        try:
            self._settings: dict[str, Any] = _CONNECTION_DEFAULTS | conninfo_to_dict(url)
        except psycopg.Error:
            raise StoreError("the store's postgresql:// address is malformed") from None
        self._url = url
        self.name = f"PostgreSQL database {self._settings.get('dbname', '')}".strip()
        self._db = self._connect()
        try:
            self.query(f"BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
            self.migrate()
            self.commit()
        except StoreError:
            self._db.close()
            raise

    def _connect(self) -> psycopg.Connection[Any]:
        try:
            return psycopg.connect(autocommit=True, **self._settings)
        except psycopg.Error as error:
            raise self._explain(error) from None

    def _explain(self, error: psycopg.Error) -> StoreError:
        cause = str(error).strip().partition("\n")[0]
        password = self._settings.get("password")
        return StoreError(f"{self.name}: {cause.replace(password, '***') if password else cause}")

    def begin(self, *, write: bool) -> float:
        statement = _BEGIN_WRITE if write else _BEGIN_READ
        try:
            [(now,)] = self.query(statement)
        except StoreError:
            if not self._db.closed:
                raise
            self._db = self._connect()  # nothing had begun, so starting over is safe
            [(now,)] = self.query(statement)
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
        except psycopg.Error as error:
            raise self._explain(error) from None

    def twin(self) -> "PostgresStore":
        return PostgresStore(self._url)

    def close(self) -> None:
        self._db.close()


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()

"""The store that replicas share."""

import re
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import msgspec
import psycopg
from psycopg.conninfo import conninfo_to_dict

from gateway.ledger.records import Entry
from gateway.ledger.stores.base import (
    ENTRY_COLUMNS,
    ROWS_A_FETCH,
    Changes,
    ConnectionLost,
    JsonPath,
    OptimisticStore,
    Row,
    Statement,
    Stored,
    StoreError,
    by_key,
    marks,
    new_version,
)
from gateway.ledger.stores.schema import MIGRATIONS, USAGE_KEY

_MIGRATION_LOCK = 0x63726564_69746761
_CONNECTION_DEFAULTS: dict[str, Any] = {
    "connect_timeout": 3,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "client_encoding": "utf8",
    "fallback_application_name": "creditgate",
}
# Only a migration or a copy keeps the lock between statements. One that freezes loses its connection.
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '5s'"
_STATE = "SELECT version, EXTRACT(epoch FROM clock_timestamp())::float8"
# The subquery makes it the time at which the lock was won.
_BEGIN_WRITE = f"{_BEGIN}; {_STATE} FROM (SELECT version FROM creditgate_schema FOR UPDATE) AS locked"
_BEGIN_READ = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off; {_STATE} FROM creditgate_schema"
_READ_COMMITTED = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED"  # Whatever the server's default is.
_USAGE_KEY = f"{USAGE_KEY}, sha256(decode(labels, 'escape'))"  # The labels themselves can be too long for an index.
_OR_UPDATE = "ON CONFLICT (key) DO UPDATE SET " + ", ".join(
    f"{name} = excluded.{name}" for name in ("expires", "data", "watched", "version")
)


class PostgresStore(OptimisticStore):
    """Each statement is a plain query that leaves nothing in its session, so any pooler can be in between."""

    dialect: ClassVar = {
        "key": 'TEXT COLLATE "C"',
        "serial": "BIGSERIAL PRIMARY KEY",
        "usage_key": _USAGE_KEY,
        "usage_end": f"); CREATE UNIQUE INDEX creditgate_usage_key ON creditgate_usage ({_USAGE_KEY})",
        "usage_by_team": "creditgate_usage",
        "label": "split_part(split_part(labels, '{0}', 2), ',', 1)",
        "by_bytes": 'COLLATE "C"',
        "whole_at": "CAST(FLOOR(at) AS BIGINT)",
        "lock": "SELECT 1 FROM creditgate_schema FOR UPDATE",
        "commit_function": Path(__file__).with_name("commit.sql").read_text(),
    }

    def __init__(self, url: str, *, must_exist: bool = False) -> None:
        self._url, self._settings = url, _CONNECTION_DEFAULTS | _parse(url)
        self.name = f"PostgreSQL database {self._settings.get('dbname', '')}".strip()
        self._db = self._connect()
        self._is_in_transaction = self._is_closed = False
        self._prepare(must_exist=must_exist)
        self._note_state(*self.query(f"{_STATE} FROM creditgate_schema")[0])

    def _note_state(self, version: int, now: float) -> None:
        self._refuse_newer(version)
        self._time_at_zero = now - time.monotonic()

    def now(self) -> float:
        return self._time_at_zero + time.monotonic()

    def _has_schema(self) -> bool:
        # Not to_regclass, whose cache may not show a table made while this transaction waited for its lock.
        listed = "SELECT 1 FROM pg_tables WHERE tablename = 'creditgate_schema'"
        return bool(self.query(f"{listed} AND schemaname = ANY(current_schemas(false))"))

    def _begin_migration(self) -> None:
        self.query(f"{_BEGIN}; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
        self._is_in_transaction = True

    def _connect(self) -> psycopg.Connection[Any]:
        try:
            return psycopg.connect(
                autocommit=True, cursor_factory=psycopg.ClientCursor, prepare_threshold=None, **self._settings
            )
        except (psycopg.Error, UnicodeError) as error:  # the latter for a host that cannot be a DNS name
            raise self._explain(error) from None

    def _explain(self, error: Exception) -> StoreError:
        cause = str(error).strip().partition("\n")[0]
        password = self._settings.get("password")
        return StoreError(f"{self.name}: {cause.replace(password, '***') if password else cause}")

    def begin(self, *, write: bool) -> float:
        [(version, now)] = self.query(_BEGIN_WRITE if write else _BEGIN_READ)
        self._is_in_transaction = True
        self._note_state(version, now)
        return float(now)

    def try_commit(self, changes: Changes) -> tuple[bool, dict[str, Stored]]:
        bounds = [(key, [*map(_array, paths)], *ends) for key, paths, *ends in changes.bounds]
        merged = [
            (*own, [(_array(old), _array(new), amount) for old, new, amount in additions])
            for *own, additions in changes.merged
        ]
        parts = changes.versions, bounds, changes.rows, merged, changes.deleted, changes.entries
        arguments = len(MIGRATIONS), *map(_json, parts)
        [(answer,)] = self._execute(
            f"{_READ_COMMITTED}; SELECT creditgate_commit({marks(len(arguments))})::text", arguments
        )
        version, now, passed, found = msgspec.json.decode(answer)
        self._note_state(version, now)
        return passed, by_key(found)

    def write(self, rows: Sequence[Row], deleted: Sequence[str], entries: Sequence[Entry]) -> None:
        version = new_version()
        self.insert("INSERT INTO creditgate_records", [(*row, version) for row in rows], _OR_UPDATE)
        if deleted:
            self.query("DELETE FROM creditgate_records WHERE key = ANY(?)", [*deleted])
        if entries:
            listed = f"SELECT {ENTRY_COLUMNS} FROM json_populate_recordset(NULL::creditgate_entries, ?)"
            self.query(f"INSERT INTO creditgate_entries ({ENTRY_COLUMNS}) {listed}", _json(entries))

    def atomically(self, statements: list[Statement]) -> None:
        # Dividing by zero stops it if a newer version has changed the schema.
        check = f"SELECT 1 / (version = {len(MIGRATIONS)})::integer FROM creditgate_schema"
        sql = "; ".join([_READ_COMMITTED, "SET LOCAL jit = off", check, *(sql for sql, _ in statements)])
        self._execute(sql, [parameter for _, parameters in statements for parameter in parameters])

    def rollback(self) -> None:
        self._is_in_transaction = False
        with suppress(psycopg.Error):
            self._db.rollback()

    def load(self, keys: Collection[str]) -> dict[str, Stored]:
        wanted = "ARRAY(SELECT json_array_elements_text(?))"
        rows = self.query(
            f"""SELECT key, data, version FROM creditgate_records WHERE key = ANY({wanted})
                UNION ALL SELECT '', '', version FROM creditgate_schema""",
            _json([*keys]),
        )
        found = by_key(rows)
        self._refuse_newer(found.pop("")[1])
        return found

    def query(self, sql: str, *parameters: object) -> list[Any]:
        try:
            return self._execute(sql, parameters)
        except ConnectionLost:
            if self._is_in_transaction:
                raise
            return self._execute(sql, parameters)  # Outside a transaction this only reads, or begins one.

    def stream(self, sql: str, *parameters: object) -> Iterator[Any]:
        name = f"rows_{new_version()}"
        fetch = f"FETCH {ROWS_A_FETCH} FROM {name}"
        yield from (page := self.query(f"DECLARE {name} NO SCROLL CURSOR FOR {sql}; {fetch}", *parameters))
        while len(page) == ROWS_A_FETCH:
            yield from (page := self.query(fetch))
        self.query(f"CLOSE {name}")

    def _execute(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        if self._db.closed and not (self._is_in_transaction or self._is_closed):
            self._db = self._connect()
        try:
            cursor = self._db.execute(
                sql.replace("%", "%%").replace("?", "%s") if parameters else sql, parameters or None
            )
            while cursor.nextset():
                pass
            return cursor.fetchall() if cursor.pgresult and cursor.pgresult.nfields else []
        except (psycopg.DataError, psycopg.errors.ProgramLimitExceeded) as error:
            # The fault is in one rule's data. Taken for an outage, it would be retried for ever, ahead of all else.
            raise ValueError(str(self._explain(error))) from None
        except psycopg.Error as error:
            raise (ConnectionLost if self._db.closed else StoreError)(self._explain(error)) from None

    def twin(self) -> "PostgresStore":
        return PostgresStore(self._url, must_exist=True)

    def close(self) -> None:
        self._is_closed = True
        self._db.close()


def _parse(url: str) -> dict[str, Any]:
    with suppress(psycopg.Error, UnicodeError):
        settings: dict[str, Any] = conninfo_to_dict(url)
        # A bare @ or / in a password spills the rest of it into these, which errors quote.
        spilled = "@" in settings.get("host", "") + settings.get("dbname", "")
        if not spilled and re.fullmatch(r"[\d,]*", settings.get("port", "")):
            return settings
    raise StoreError("the store's postgresql:// address is malformed; percent-encode any @, / or % in its password")


@lru_cache(maxsize=1024)
def _array(path: JsonPath) -> str:
    """As a literal, which the server reads far more quickly than it turns JSON into an array."""
    return "{" + _json([*map(str, path)])[1:-1] + "}"


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()

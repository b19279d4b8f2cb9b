"""PostgreSQL, for masters on several hosts."""

import uuid
import zlib
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from bacc_common.errors import BaccError, InputError, LimitError, UnavailableError
from bacc_master.storage.database import LOCK_SECONDS, Database, Transaction, create_tables

_LOCKS = 0x62616363  # "bacc", which sets our advisory locks apart from those of other programs
_DEFAULTS = {
    "application_name": "bacc",
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "tcp_user_timeout": 15_000,
}
_TABLE = (
    "SELECT 1 FROM pg_tables WHERE tablename = 'bacc_schema' "
    "AND schemaname = ANY (current_schemas(false))"
)
_SESSION = (
    "SELECT set_config('synchronous_commit', 'on', false) "
    "WHERE current_setting('synchronous_commit') = 'off';"
    # Below deadlock_timeout, so that a reader gives way to pg_restore, and not the reverse.
    "SET lock_timeout = '700ms'"
)


class Postgres(Database):
    """A database on a server, in which the first connection makes the tables."""

    now = "CAST(extract(epoch FROM clock_timestamp()) AS BIGINT)"
    place = (
        "(SELECT concat(system_identifier, current_database(), current_schema()) "
        "FROM pg_control_system())"
    )
    _marker, _failure = "%s", psycopg.Error
    _begin_reading = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

    def __init__(self, url: str) -> None:
        super().__init__()
        try:
            given = conninfo_to_dict(url)
        except psycopg.Error:  # whose message quotes the URL
            given = {"host": "@"}
        host, port, database = (given.get(key, "") for key in ("host", "port", "dbname"))
        if "@" in f"{host}{port}{database}":  # and so would they, with a part of the password
            raise InputError(
                "--store is not a valid PostgreSQL URL; percent-encode characters such as @, / "
                "and % in its password, or give the password in PGPASSWORD"
            )
        self.name = f"postgresql://{host}{f':{port}' if port else ''}/{database}"
        self._options: dict[str, Any] = _DEFAULTS | given | {"client_encoding": "utf8"}

    def _connect(self) -> Any:
        connection = psycopg.connect(autocommit=True, **self._options)
        connection.execute(_SESSION)
        if connection.execute(_TABLE).fetchone() is None:
            self._begin_writing(Transaction(connection, self._marker), "", grows=True)
            if connection.execute(_TABLE).fetchone() is None:  # or another master was first
                create_tables(connection, uuid.uuid4().hex)
                # Floats hardly compress, and trying would take most of a put's time.
                connection.execute("ALTER TABLE bacc_pieces ALTER bytes SET STORAGE EXTERNAL")
            connection.commit()
        connection.cursor_factory = _BinaryCursor
        return connection

    def _begin_writing(self, transaction: Transaction, key: str, grows: bool) -> None:
        transaction.run("BEGIN ISOLATION LEVEL READ COMMITTED")
        transaction.run(  # a master that freezes loses its lock in time for those that wait
            f"SELECT set_config('lock_timeout', '{LOCK_SECONDS}s', true), "
            f"set_config('idle_in_transaction_session_timeout', '{LOCK_SECONDS - 10}s', true), "
            f"pg_advisory_xact_lock({_LOCKS}, CAST(? AS INTEGER))",
            zlib.crc32(key.encode()) >> 1,
        )

    def _is_lost(self, connection: Any) -> bool:
        return bool(connection.closed)

    def _explain(self, error: Exception) -> BaccError:
        cause = str(error).partition("\n")[0]  # the rest may quote values
        if isinstance(error, psycopg.errors.DiskFull):
            return LimitError(f"the disk of the database {self.name} is full: {cause}")
        return UnavailableError(f"the database {self.name} cannot be used: {cause}")


class _BinaryCursor(psycopg.Cursor[Any]):
    """A cursor that gets bytes as they are, and not in hexadecimal."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.format = psycopg.pq.Format.BINARY

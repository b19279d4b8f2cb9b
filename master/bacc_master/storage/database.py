"""Transactions on a SQL database, and its schema. SQLite and PostgreSQL run the same statements."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext, suppress
from typing import Any, ClassVar, TypeVar

from bacc_common.errors import BaccError, InputError, UnavailableError
from bacc_master.timeouts import within

T = TypeVar("T")

SCHEMA_VERSION = 1
SCHEMA = (
    "CREATE TABLE bacc_schema (version INTEGER NOT NULL, id TEXT NOT NULL)",
    # `info` is a serialised DatasetInfo, and `encoder` the (shares, blocks) matrix in float64.
    "CREATE TABLE bacc_datasets (name TEXT PRIMARY KEY, info BYTEA NOT NULL, "
    "encoder BYTEA NOT NULL)",
    # The bytes from `stop - length(bytes)` to `stop` of an array, row-major and little-endian.
    "CREATE TABLE bacc_pieces (id TEXT NOT NULL, name TEXT NOT NULL, stop BIGINT NOT NULL, "
    "bytes BYTEA NOT NULL, PRIMARY KEY (id, name, stop))",
    # Each version so far, with the request that made it and the number of items before it.
    "CREATE TABLE bacc_versions (id TEXT NOT NULL, stamp BIGINT NOT NULL, request BIGINT NOT NULL, "
    "first_row BIGINT NOT NULL, PRIMARY KEY (id, stamp), UNIQUE (id, request))",
    # The ids and layouts of no dataset: in the making until `expires`, and garbage once that is 0.
    "CREATE TABLE bacc_drafts (id TEXT PRIMARY KEY, expires BIGINT NOT NULL)",
)
LOCK_SECONDS = 30
"""The longest that a write waits for another."""

_THREADS = 16
_READ_TIMEOUT = 10.0  # seconds in which a database that is up answers a small query
_COMMIT_RETRY = 5.0  # seconds for which a commit that was cut off is repeated


class Transaction:
    """Runs statements, which mark their values with "?"."""

    def __init__(self, connection: Any, marker: str) -> None:
        self._connection, self._marker = connection, marker

    def run(self, sql: str, *values: object) -> Any:
        """Run a statement, and return a cursor."""
        return self._connection.execute(sql.replace("?", self._marker), values)

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        self._connection.cursor().executemany(sql.replace("?", self._marker), rows)

    def value(self, sql: str, *values: object) -> Any:
        """Return the first value that a query finds, or None."""
        return next((row[0] for row in self.run(sql, *values).fetchall()), None)


class _InDoubtError(UnavailableError):
    """The connection was lost during a commit."""


class Database(ABC):
    """A pool of connections, and the threads that use them."""

    name: str
    """Where the database is, for messages. It has no password."""
    now: ClassVar[str]
    """An expression for the database's own clock, in whole seconds."""
    place: str
    """An expression that differs between a database and a copy of it."""
    _marker: ClassVar[str]
    _failure: ClassVar[type[Exception]]
    _begin_reading: ClassVar[str]

    def __init__(self) -> None:
        self._idle: deque[Any] = deque()
        self._threads = ThreadPoolExecutor(_THREADS, "bacc-database")
        self._write_lock: AbstractAsyncContextManager[object] = nullcontext()

    @abstractmethod
    def _connect(self) -> Any:
        """Open a connection without implicit transactions, to a database that has the tables."""

    @abstractmethod
    def _begin_writing(self, transaction: Transaction, key: str, grows: bool) -> None:
        """Wait until no other transaction writes under `key`, and prepare this one."""

    @abstractmethod
    def _explain(self, error: Exception) -> BaccError: ...

    def create(self) -> None:  # noqa: B027
        """Make the database, if that has been put off until now."""

    async def scrub(self, *, if_due: bool = False) -> None:  # noqa: B027
        """Get rid of the copies of deleted values that the database keeps for itself.

        With `if_due`, only if an earlier call could not.
        """

    def in_thread(self, work: Callable[..., T], *arguments: object) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)

    async def peek(self, sql: str, *values: object) -> Any:
        """Return the one value of a small query, or None."""
        return await self.with_timeout(self.in_thread(self._peek, sql, values))

    async def with_timeout(self, reading: Awaitable[T]) -> T:
        """Wait for a small read, but not for a server that is frozen."""
        silent = f"the database {self.name} does not answer"
        return await within(_READ_TIMEOUT, reading, silent, UnavailableError)

    async def read(self, work: Callable[[Transaction], T]) -> T:
        """Run `work` in a thread, on one state of the database."""

        def run() -> T:
            with self.reading() as transaction:
                return work(transaction)

        return await self.in_thread(run)

    async def write(self, key: str, work: Callable[[Transaction], T], *, grows: bool = True) -> T:
        """Run `work` in a thread, in turn with all others of the same `key`, and commit it.

        If the answer to the commit is lost, it runs again, and must then do nothing twice.
        """
        try:
            async with self._write_lock:
                return await self.in_thread(self._write, key, work, grows)
        except _InDoubtError as doubt:
            give_up = time.monotonic() + _COMMIT_RETRY
            while time.monotonic() < give_up:
                with suppress(UnavailableError):
                    return await self.in_thread(self._write, key, work, grows)
                await asyncio.sleep(0.2)
            raise UnavailableError(f"{doubt}; the write happened whole or not at all") from None

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        """Give one state of the database, whatever is committed meanwhile. This blocks."""
        with self._connection(lambda own: own.run(self._begin_reading)) as (transaction, _):
            yield transaction
            transaction.run("ROLLBACK")

    def close(self) -> None:
        while self._idle:
            with suppress(IndexError):
                self._idle.pop().close()

    def _peek(self, sql: str, values: Sequence[object]) -> Any:
        with self._connection(lambda own: own.value(sql, *values)) as (_, value):
            return value

    def _write(self, key: str, work: Callable[[Transaction], T], grows: bool) -> T:
        with self._connection(lambda own: self._begin_writing(own, key, grows)) as (own, _):
            result = work(own)
            try:
                own.run("COMMIT")
            except self._failure as error:
                if self._is_lost(own._connection):
                    raise _InDoubtError(f"during a commit, {self._explain(error)}") from None
                raise
        return result

    @contextmanager
    def _connection(self, begin: Callable[[Transaction], T]) -> Iterator[tuple[Transaction, T]]:
        """Lend a connection on which `begin` has succeeded. An error rolls it back."""
        connection: Any = None
        try:
            for is_fresh in False, True:
                connection = self._take()
                try:
                    first = begin(transaction := Transaction(connection, self._marker))
                    break
                except self._failure:
                    if is_fresh or not self._is_lost(connection):
                        raise
                    self.close()  # the server has restarted since these were used
            try:
                yield transaction, first
            except BaccError:  # a refusal, after which the connection is as good as before
                if not self._is_lost(connection):
                    connection.rollback()
                    self._idle.append(connection)
                    connection = None
                raise
        except BaseException as error:
            if connection:
                connection.close()
            if isinstance(error, self._failure):
                raise self._explain(error) from None
            raise
        self._idle.append(connection)

    def _take(self) -> Any:
        with suppress(IndexError):
            return self._idle.pop()
        connection = self._connect()
        (version,) = connection.execute("SELECT version FROM bacc_schema").fetchone()
        if version != SCHEMA_VERSION:
            connection.close()
            raise InputError(
                f"the database {self.name} has version {version} of the schema, and this release "
                f"reads version {SCHEMA_VERSION}; upgrade bacc"
            )
        return connection

    def _is_lost(self, connection: Any) -> bool:
        return False


def create_tables(connection: Any, identity: str) -> None:
    for statement in *SCHEMA, f"INSERT INTO bacc_schema VALUES ({SCHEMA_VERSION}, '{identity}')":
        connection.execute(statement)

"""The default database: one SQLite file in a folder, which is made at the first put."""

import asyncio
import fcntl
import os
import shutil
import sqlite3
import uuid
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from bacc_common.errors import BaccError, InputError, LimitError, UnavailableError
from bacc_master.storage.database import LOCK_SECONDS, Database, Transaction, create_tables

FILE = "bacc.db"

_PAGE = 2**14
_RESERVE = 2**24  # bytes of the disk left for the log, without which nothing can be deleted
_SHORT_READ = 250  # milliseconds
_LOG_BYTES = 2**26  # to which the log shrinks after a large write


class _Connection(sqlite3.Connection):
    inode: int


class Sqlite(Database):
    """A database that the masters of one host can share. Until it exists, it reads as empty."""

    now = "CAST(strftime('%s', 'now') AS INTEGER)"
    _marker, _failure, _begin_reading = "?", sqlite3.Error, "BEGIN"

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._file = folder.absolute() / FILE
        self.name = repr(str(self._file))
        self._write_lock = asyncio.Lock()  # SQLite's own waiting is not fair
        self._is_scrubbed = False

    @property
    def place(self) -> str:  # type: ignore[override]
        return f"'{self._inode()}'"

    def create(self) -> None:
        if self._inode():
            return
        folder, unfinished = self._file.parent, self._file.with_suffix(".db-new")
        try:
            made = [own for own in (folder, *folder.parents) if not own.exists()]
            folder.mkdir(0o700, parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                if not self._inode():
                    unfinished.unlink(missing_ok=True)
                    unfinished.touch(0o600)
                    with closing(sqlite3.connect(unfinished, isolation_level=None)) as connection:
                        connection.executescript(f"PRAGMA page_size = {_PAGE}; BEGIN")
                        create_tables(connection, uuid.uuid4().hex)
                        connection.execute("COMMIT")
                    unfinished.rename(self._file)
            finally:
                os.close(descriptor)
            for own in folder, *(own.parent for own in made):
                _sync(own)
        except (OSError, sqlite3.Error) as error:
            raise LimitError(
                f"the master cannot make its database {self.name}: {error}; see its --store"
            ) from None

    async def scrub(self, *, if_due: bool = False) -> None:
        """Empty the log, which has the pages as they were. A long read puts this off."""

        def empty_log() -> bool:
            wait = f"PRAGMA busy_timeout = {0 if if_due else _SHORT_READ}"
            with self._connection(lambda own: own.value(wait)) as (own, _):
                is_busy = own.value("PRAGMA wal_checkpoint(TRUNCATE)")
                own.value(f"PRAGMA busy_timeout = {1000 * LOCK_SECONDS}")
            return not is_busy

        self._is_scrubbed &= if_due
        async with self._write_lock:
            with suppress(BaccError):
                self._is_scrubbed = self._is_scrubbed or await self.in_thread(empty_log)

    async def peek(self, sql: str, *values: object) -> Any:
        return self._peek(sql, values)  # which waits for no writer, and is faster than a thread

    def _inode(self) -> int:
        try:
            return self._file.stat().st_ino
        except FileNotFoundError:
            return 0
        except OSError as error:
            raise InputError(f"cannot use the database {self.name}: {error.strerror}") from None

    def _take(self) -> Any:
        """Return a connection to the file that has the name now, so no write goes to a lost one."""
        while (connection := super()._take()).inode != self._inode():
            connection.close()
        return connection

    def _connect(self) -> _Connection:
        inode = self._inode()
        connection = sqlite3.connect(
            f"{self._file.as_uri()}?mode=rw" if inode else ":memory:",
            timeout=LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            factory=_Connection,
            uri=True,
        )
        connection.inode = inode
        if not inode:
            create_tables(connection, "")
        connection.executescript(
            "SELECT version FROM bacc_schema;"  # first, so as not to change another program's file
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            f"PRAGMA secure_delete = ON; PRAGMA journal_size_limit = {_LOG_BYTES};"
            f"PRAGMA wal_autocheckpoint = {_RESERVE // _PAGE // 4}; PRAGMA query_only = {not inode}"
        )
        return connection

    def _begin_writing(self, transaction: Transaction, key: str, grows: bool) -> None:
        transaction.run("BEGIN IMMEDIATE")
        pages = 2**32 - 2
        if grows:  # a new page takes room twice, as it is first written to the log
            free = max(shutil.disk_usage(self._file).free - _RESERVE, 0)
            pages = min((self._file.stat().st_size + free // 2) // _PAGE, pages)
        transaction.value(f"PRAGMA max_page_count = {pages}")

    def _explain(self, error: Exception) -> BaccError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_FULL:
            return LimitError(f"the disk of the database {self.name} is full")
        kind = InputError if code == sqlite3.SQLITE_NOTADB else UnavailableError
        return kind(f"the database {self.name} failed: {error}")


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

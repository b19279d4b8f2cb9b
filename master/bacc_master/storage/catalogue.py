"""The datasets in a database: finding their present versions, and committing new ones."""

import asyncio
import hashlib
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from bacc_common.batch.checks import check_name
from bacc_common.errors import BaccError, UnavailableError, UnknownFunctionError
from bacc_common.wire import datasets
from bacc_master.storage.database import Database, Transaction
from bacc_master.storage.versions import NO_PLACES, Version
from bacc_proto.dataset_pb2 import DatasetInfo

T = TypeVar("T")

Change = Callable[[Transaction, Version], DatasetInfo | None]
"""An edit: it writes to the arrays, and returns the new description, or None if nothing changed."""

_DRAFT = 120  # seconds after which a draft that its master has not renewed is garbage
_ERASE_TIMEOUT = 5.0  # seconds for which a deletion waits until the items have been erased
_SWEPT = {"bacc_pieces": ("name, stop", 64), "bacc_versions": ("stamp", 8192)}
"""For each table, the rest of its key, and how many rows of garbage one transaction deletes."""
_INFO = "SELECT info FROM bacc_datasets WHERE name = ?"


class Listing(NamedTuple):
    """All that a database has."""

    identity: str = ""
    infos: tuple[DatasetInfo, ...] = ()
    drafts: frozenset[str] = frozenset()
    """The layouts of the puts and reshards that are under way."""
    garbage: tuple[str, ...] = ()


def new_stamp() -> int:
    return secrets.randbits(62) + 1


class Catalogue:
    """A master's access to the datasets. It remembers the version of each that it last read."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.listing = Listing()
        """The result of the latest `list`."""
        self._known: dict[str, tuple[bytes, Version]] = {}
        self._listed = -math.inf
        self._sweeping = asyncio.Lock()

    async def current(self, name: str) -> Version:
        """Return a version that is no older than any write that has returned."""
        stored = await self.database.peek(_INFO, check_name("dataset", name))
        if (known := self._known.get(name)) and known[0] == stored:
            return known[1]
        return await self.database.read(lambda own: self.version_in(own, name))

    def version_in(self, transaction: Transaction, name: str) -> Version:
        """Return the version that a transaction sees, reading only what is not known yet."""
        if (stored := transaction.value(_INFO, name)) is None:
            names = transaction.run("SELECT name FROM bacc_datasets ORDER BY name LIMIT 50")
            others = ", ".join(own for (own,) in names) or "none"
            raise UnknownFunctionError(f"unknown dataset {name!r}; there are: {others:.1000}")
        known, version = self._known.get(name, (None, None))
        if version and known == stored:
            return version
        info = DatasetInfo.FromString(stored)
        stamps = {version.info.stamp, version.norms.stamp} - {0} if version else ()
        if not (version and all(is_ancestor(transaction, info, own) for own in stamps)):
            version = Version(info, NO_PLACES, NO_PLACES)
            if datasets.ORDER in version.forms:
                order = version.array(transaction, datasets.ORDER)
                size = datasets.count_of(info, datasets.ORDER)
                version = replace(version, order=order.values(0, size))
        if version.info.layout != info.layout or not version.encoder.size:
            matrix = transaction.value("SELECT encoder FROM bacc_datasets WHERE name = ?", name)
            version = replace(version, encoder=np.frombuffer(matrix).reshape(info.shares, -1))
        log = version.array(transaction, datasets.REMOVED)
        removed = version.removed
        if len(more := log.values(len(removed), datasets.count_of(info, datasets.REMOVED))):
            removed = np.sort(np.concatenate([removed, more]), kind="stable")
        self._known[name] = stored, (version := replace(version, info=info, removed=removed))
        return version

    async def list(self) -> Listing:
        def read(transaction: Transaction) -> Listing:
            place = transaction.value(f"SELECT id || {self.database.place} FROM bacc_schema")
            infos = transaction.run("SELECT info FROM bacc_datasets").fetchall()
            drafts = transaction.run(f"SELECT id, expires > {self.database.now} FROM bacc_drafts")
            is_alive = dict(drafts.fetchall())
            return Listing(
                hashlib.sha256(place.encode()).hexdigest()[:32],
                tuple(sorted((DatasetInfo.FromString(i) for (i,) in infos), key=lambda i: i.name)),
                frozenset(filter(is_alive.get, is_alive)),
                tuple(own for own in is_alive if not is_alive[own]),
            )

        began = time.monotonic()
        listing = await self.database.with_timeout(self.database.read(read))
        if began > self._listed:
            self.listing, self._listed = listing, began
        for name in {*self._known} - {info.name for info in listing.infos}:
            self._known.pop(name, None)
        return listing

    async def edit(self, name: str, request: int, change: Change, *, grows: bool) -> int:
        """Commit an edit, unless its `request` has been, and return the number of items before."""

        def write(transaction: Transaction) -> int:
            version = self.version_in(transaction, name)
            done = "SELECT first_row FROM bacc_versions WHERE id = ? AND request = ?"
            if (first_row := transaction.value(done, version.info.id, request)) is not None:
                return int(first_row)
            if info := change(transaction, version):
                info.edition, info.stamp = info.edition + 1, new_stamp()
                _add_version(transaction, info, request, version.count)
                stored = info.SerializeToString()
                transaction.run("UPDATE bacc_datasets SET info = ? WHERE name = ?", stored, name)
            return version.count

        return await self.database.write(name, write, grows=grows)

    @asynccontextmanager
    async def draft(self, layout: str) -> AsyncIterator[None]:
        """Keep a new layout, and any data with that id, from counting as garbage in the block."""

        def begin(transaction: Transaction) -> None:
            insert = f"INSERT INTO bacc_drafts VALUES (?, {self.database.now} + {_DRAFT})"
            transaction.run(f"{insert} ON CONFLICT DO NOTHING", layout)

        async def renew() -> None:
            while True:
                await asyncio.sleep(_DRAFT / 4)
                with suppress(BaccError):
                    await self.write_draft(layout, lambda _: None)

        def give_up(transaction: Transaction) -> None:
            transaction.run("UPDATE bacc_drafts SET expires = 0 WHERE id = ?", layout)

        await self.database.in_thread(self.database.create)
        await self.database.write(layout, begin)
        renewal = asyncio.create_task(renew())
        try:
            await self.list()
            yield
        except BaseException:
            with suppress(BaccError):  # or it expires
                await self.database.write(layout, give_up, grows=False)
            raise
        finally:
            renewal.cancel()

    async def write_draft(self, layout: str, work: Callable[[Transaction], T]) -> T:
        def write(transaction: Transaction) -> T:
            renew = f"UPDATE bacc_drafts SET expires = {self.database.now} + {_DRAFT}"
            _on_draft(transaction, renew, layout)
            return work(transaction)

        return await self.database.write(layout, write)

    async def publish(self, layout: str, name: str, make: Callable[[Transaction], Version]) -> None:
        """End a draft, by making it the present version of its name."""

        def write(transaction: Transaction) -> None:
            old = DatasetInfo.FromString(transaction.value(_INFO, name) or b"")
            if old.layout == layout:
                return
            version = make(transaction)
            _on_draft(transaction, "DELETE FROM bacc_drafts", layout)
            if old.id != version.info.id:
                _discard(transaction, old)
                _add_version(transaction, version.info, 0, 0)
            transaction.run(
                "INSERT INTO bacc_datasets VALUES (?, ?, ?) ON CONFLICT (name) "
                "DO UPDATE SET info = excluded.info, encoder = excluded.encoder",
                *(name, version.info.SerializeToString(), version.encoder.tobytes()),
            )

        await self.database.write(name, write, grows=False)

    async def delete(self, name: str, generation: int) -> None:
        """Delete a dataset if it has this `generation`, and erase its items."""

        def write(transaction: Transaction) -> None:
            info = DatasetInfo.FromString(transaction.value(_INFO, name) or b"")
            if info.generation == generation:
                transaction.run("DELETE FROM bacc_datasets WHERE name = ?", name)
                _discard(transaction, info)

        await self.database.write(name, write, grows=False)
        with suppress(BaccError, TimeoutError):  # or a later sweep does the rest
            async with asyncio.timeout(_ERASE_TIMEOUT):
                await self.list()
                await self.sweep()

    async def sweep(self) -> None:
        """Delete the listed garbage, in transactions so short that they hold up no write."""

        def delete_some(transaction: Transaction) -> bool:
            expire = f"UPDATE bacc_drafts SET expires = 0 WHERE expires <= {self.database.now}"
            if not transaction.run(f"{expire} AND id = ?", garbage).rowcount:
                return False
            for table, (key, count) in _SWEPT.items():
                some = f"SELECT {key} FROM {table} WHERE id = ? ORDER BY {key} LIMIT {count}"
                delete = f"DELETE FROM {table} WHERE id = ? AND ({key}) IN ({some})"
                if transaction.run(delete, garbage, garbage).rowcount == count:
                    return True
            transaction.run("DELETE FROM bacc_drafts WHERE id = ?", garbage)
            return False

        async with self._sweeping:
            for garbage in self.listing.garbage:
                while await self.database.write(garbage, delete_some, grows=False):
                    pass
                await self.database.scrub()


def is_ancestor(transaction: Transaction, info: DatasetInfo, stamp: int) -> bool:
    """Return whether the transaction's version of a dataset came from the version `stamp`."""
    found = "SELECT 1 FROM bacc_versions WHERE id = ? AND stamp = ?"
    return transaction.value(found, info.id, stamp) is not None


def _add_version(transaction: Transaction, info: DatasetInfo, request: int, first_row: int) -> None:
    values = info.id, info.stamp, request, first_row
    transaction.run("INSERT INTO bacc_versions VALUES (?, ?, ?, ?)", *values)


def _discard(transaction: Transaction, info: DatasetInfo) -> None:
    if info.id:
        transaction.run("INSERT INTO bacc_drafts VALUES (?, 0)", info.id)


def _on_draft(transaction: Transaction, statement: str, layout: str) -> None:
    if not transaction.run(f"{statement} WHERE id = ? AND expires > 0", layout).rowcount:
        raise UnavailableError("the master stalled for so long that the write was given up")

"""Arrays in the database, as pieces of their bytes.

A row of the table for each item would make a put several times slower, and a single value for an
array would make a removal rewrite all of it.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import BaccError
from bacc_common.wire.datasets import Form
from bacc_master.storage.database import Transaction

_PIECE = 2**16  # bytes, at most
_WINDOW = 2**23  # bytes that one statement reads for some rows, with the gaps between them
_OWN = "id = ? AND name = ?"


class StoredArray:
    """One array of the data `data_id`, as a transaction sees it."""

    def __init__(self, transaction: Transaction, data_id: str, name: str, form: Form) -> None:
        self._transaction, self._key = transaction, (data_id, name)
        self._dtype, self._shape = form
        self._width = math.prod(self._shape[1:])

    def write(self, start: int, values: Array) -> None:
        """Store values that follow the array's first `start`. Doing so again has no effect."""
        data = np.ascontiguousarray(values, self._dtype).reshape(-1).view(np.uint8).data
        begin = int(start) * self._dtype.itemsize  # SQLite would take a NumPy integer for bytes
        self._transaction.run_many(
            "INSERT INTO bacc_pieces VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING",
            (
                (*self._key, begin + min(at + _PIECE, len(data)), data[at : at + _PIECE])
                for at in range(0, len(data), _PIECE)
            ),
        )

    def values(self, start: int, stop: int) -> Array:
        """Read the values from `start` to `stop`, counted in row-major order."""
        if start >= stop:
            return np.empty(0, self._dtype)
        begin, data = self._read(self._pieces(start, stop), start, stop)
        return np.frombuffer(data, self._dtype, stop - start, begin)

    def take(self, rows: Array, columns: slice = slice(None)) -> Array:
        """Read some `rows`, distinct and ascending, as a table of some of their `columns`."""
        first, last, _ = columns.indices(self._width)
        parts = []
        for run in self._runs(rows):
            low, width = int(run[0]), self._width
            if last - first < width:
                parts += [self.values(r * width + first, r * width + last) for r in run.tolist()]
            else:
                table = self.values(low * width, int(run[-1] + 1) * width).reshape(-1, width)
                parts.append(table if len(table) == len(run) else table[run - low])
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts or [self.values(0, 0)])
        return whole.reshape(len(rows), last - first)

    def erase(self, rows: Array) -> None:
        """Overwrite some `rows`, distinct and ascending, with zeros."""
        for run in self._runs(rows):
            start, stop = int(run[0]) * self._width, int(run[-1] + 1) * self._width
            pieces = self._pieces(start, stop)
            begin, before = self._read(pieces, start, stop)
            data = bytearray(before)
            table = np.frombuffer(data, self._dtype, stop - start, begin)
            table.reshape(-1, self._width)[run - run[0]] = 0
            bounds = itertools.accumulate((len(piece) for _, piece in pieces), initial=0)
            self._transaction.run_many(
                f"UPDATE bacc_pieces SET bytes = ? WHERE {_OWN} AND stop = ?",
                (
                    (data[low:high], *self._key, end)
                    for (low, high), (end, _) in zip(
                        itertools.pairwise(bounds), pieces, strict=True
                    )
                ),
            )

    def _runs(self, rows: Array) -> Iterator[Array]:
        """Cut rows into runs that lie so close together that one statement should read them."""
        starts = rows * (self._width * self._dtype.itemsize)
        is_far = (np.diff(starts) > _PIECE) & (np.diff(rows) > 1)
        cuts = np.flatnonzero(is_far | (np.diff(starts // _WINDOW) > 0)) + 1
        return filter(len, np.split(rows, cuts))

    def _pieces(self, start: int, stop: int) -> list[tuple[int, bytes]]:
        key, size = self._key, self._dtype.itemsize
        pieces: list[tuple[int, bytes]] = self._transaction.run(
            f"SELECT stop, bytes FROM bacc_pieces WHERE {_OWN} AND stop > ? AND stop <= "
            f"(SELECT min(stop) FROM bacc_pieces WHERE {_OWN} AND stop >= ?) ORDER BY stop",
            *(*key, int(start) * size, *key, int(stop) * size),
        ).fetchall()
        return pieces

    def _read(self, pieces: list[tuple[int, bytes]], start: int, stop: int) -> tuple[int, bytes]:
        """Join pieces, and return at which of their bytes the value `start` is."""
        data = b"".join(piece for _, piece in pieces)
        begin = start * self._dtype.itemsize - (pieces[0][0] - len(pieces[0][1])) if pieces else -1
        if begin < 0 or pieces[-1][0] - len(data) + begin != start * self._dtype.itemsize:
            raise BaccError(f"the database has lost values {start} to {stop} of {self._key[1]!r}")
        return begin, data

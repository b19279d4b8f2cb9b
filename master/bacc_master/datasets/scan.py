"""Ranking what a search finds: the workers' best items, and those of blocks that are solved for.

Solved products carry rounding errors, so they only nominate items, which are read from the database
and scored here.
"""

import asyncio
import itertools
from collections.abc import Iterator

import numpy as np

from bacc_common.batch.arrays import Array, float_type
from bacc_common.batch.ranking import NOWHERE, Ranking, Scorer
from bacc_common.wire import datasets
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.scheduler.search import Hits, Window
from bacc_master.storage.database import Transaction

_TASK_PRODUCTS = 2**32  # multiplications in one task, which take a core about a tenth of a second
_LEAST_QUERIES = 16  # fewer take nearly as long, because they wait for memory
_WINDOW_BYTES = 2**25  # of products, from all workers together
_READ_BYTES = 2**24  # of nominated items, at a time
_TILE = 2**14  # products of one share; K of these stay in the CPU's cache
_INLINE_HITS = 2**14  # are ranked sooner than handed to a thread


class Scan:
    """One pass over a dataset for a batch of queries.

    It finds only the places in the mask `allowed`, if any.
    """

    def __init__(
        self, data: Snapshot, queries: Array, k: int, metric: str, allowed: Array | None
    ) -> None:
        dtype, (self._count, self._width) = data.version.forms[datasets.ITEMS]
        self.queries, self.metric, self.allowed = queries, metric, allowed
        self.scorer = Scorer(queries, metric, float_type(dtype))
        self.ranking = Ranking.empty(len(queries), k)
        self._data, self._blocks = data, data.info.blocks
        self._groups, self._covered = -(-self._count // self._blocks) if k else 0, 0
        self.window_rows = _WINDOW_BYTES // (data.info.shares * self.scorer.probes.itemsize)
        self.window_rows //= len(queries)

    @property
    def coverage(self) -> float:
        """The fraction of the items that is in the ranking."""
        return self._covered / (self._groups * self._blocks) if self._groups else 1.0

    def spans(self) -> Iterator[range]:
        """Cut the shares' rows into nearly equal parts, each of which makes one task."""
        most = _TASK_PRODUCTS // (self._width * max(len(self.queries), _LEAST_QUERIES))
        parts = -(-self._groups // max(most, 1))
        bounds = (self._groups * part // max(parts, 1) for part in range(parts + 1))
        return itertools.starmap(range, itertools.pairwise(bounds))

    async def merge(self, found: list[Hits | Window]) -> None:
        """Merge what a `Search` has found into the ranking, the workers' best items first."""
        hits = []
        for rows, reply in (own for own in found if isinstance(own, Hits)):
            places = reply["places"]
            is_new = (places != NOWHERE) & (places >= rows.start * self._blocks)
            hits.append((np.nonzero(is_new)[0], places[is_new], reply["merits"][is_new]))
            self._covered += len(rows)
        if hits:
            await self._add(*map(np.concatenate, zip(*hits, strict=True)))
        for window in (own for own in found if isinstance(own, Window)):
            await self._solve(window)
            self._covered += len(window.rows) * len(window.blocks)

    async def _add(self, queries: Array, places: Array, merits: Array) -> None:
        if len(places) + self.ranking.places.size <= _INLINE_HITS:
            self.ranking = self.ranking.with_items(queries, places, merits)
        else:
            self.ranking = await asyncio.to_thread(self.ranking.with_items, queries, places, merits)

    async def _solve(self, solvable: Window) -> None:
        """Solve for one window of the blocks that are lacking, and merge their best items in."""
        data, (window, lacking, _) = self._data, solvable
        norms = (await data.norms([""]))[""]
        queries, found = await asyncio.to_thread(self._nominate, solvable, norms)
        which, offsets = np.divmod(found, len(window))
        nominees = (offsets + window.start) * self._blocks + np.array(lacking)[which]
        places, position = np.unique(nominees, return_inverse=True)
        step = max(_READ_BYTES // (self._width * self.scorer.probes.itemsize), 1)

        def score(transaction: Transaction) -> Array:
            merits, array = np.empty(len(found)), data.version.array(transaction, datasets.ITEMS)
            for start in range(0, len(places), step):
                own = (position >= start) & (position < start + step)
                items = array.take(places[start : start + step])
                merits[own] = self.scorer.merits(items, position[own] - start, queries[own])
            return merits

        if len(found):
            await self._add(queries, nominees, await data.read(score, places))

    @np.errstate(all="ignore")
    def _nominate(self, solvable: Window, norms: Array) -> tuple[Array, Array]:
        """Solve for the lacking blocks' products, and pick the items that may be among the best.

        Returns each candidate's query, and its position in the window's lacking blocks laid end to
        end.
        """
        (window, lacking, replies), used = solvable, sorted(solvable.replies)
        version, encoder = self._data.version, self._data.version.encoder
        decoder = np.linalg.inv(encoder[used])[lacking]
        products = _combine(decoder, [replies[share]["products"] for share in used])
        groups = np.arange(window.start, window.stop)
        members = version.members(groups, self._count)
        gone = (members != groups * self._blocks + np.arange(self._blocks)[:, None]) | (
            version.is_removed(members) if self.allowed is None else ~self.allowed[members]
        )
        norms = norms[members]
        errors = np.abs(decoder) @ np.abs(encoder[used]) @ self.scorer.rounding(norms)
        batches = self.scorer.nominate(
            products, norms[lacking].ravel(), errors.ravel(), gone[lacking].ravel(), self.ranking
        )
        queries, found = map(np.concatenate, zip(*batches, strict=True))
        return queries, found


def _combine(weights: Array, tables: list[Array]) -> Array:
    """Return the weighted sum of `tables` for each row of `weights`, stacked vertically."""
    flat, weights = [table.reshape(-1) for table in tables], weights.astype(tables[0].dtype)
    sums = np.empty((len(weights), len(flat[0])), weights.dtype)
    for start in range(0, sums.shape[1], _TILE):
        tile = slice(start, start + _TILE)
        sums[:, tile] = weights @ np.stack([table[tile] for table in flat])
    return sums.reshape(-1, tables[0].shape[1])

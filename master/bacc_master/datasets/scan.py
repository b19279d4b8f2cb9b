"""Exact top-k search of a dataset, from any K of its workers.

Uncoded shares answer with their own best k items. Top-k is not linear, so no coded share can stand
in for a late uncoded one. Instead, K other shares send the products of all their rows with the
queries, a window at a time, and the late block's products are solved for. Those products carry
rounding errors, so they only nominate items, which are read from the database and scored here.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterator
from weakref import WeakSet

import numpy as np

from bacc_common.batch.arrays import Array, float_type
from bacc_common.batch.ranking import NOWHERE, Ranking, Scorer
from bacc_common.errors import DeadlineError
from bacc_common.wire import datasets
from bacc_master.datasets.queries import in_time
from bacc_master.datasets.search_rounds import Round
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.storage.database import Transaction
from bacc_master.workers.connection import Connection

_TASK_PRODUCTS = 2**32  # multiplications in one task, which take a core about a tenth of a second
_LEAST_QUERIES = 16  # fewer take nearly as long, because they wait for memory
_WINDOW_BYTES = 2**25  # of products, from all workers together
_READ_BYTES = 2**24  # of nominated items, at a time
_TILE = 2**14  # products of one share; K of these stay in the CPU's cache
_INLINE_HITS = 2**14  # are ranked sooner than handed to a thread


class Scan:
    """One pass over a dataset for a batch of queries.

    The scan removes from `holders` the workers that it gives up on, and keeps in `late` those that
    the next scan should not wait for first. It finds only the places in the mask `allowed`, if any.
    """

    def __init__(
        self,
        data: Snapshot,
        holders: dict[int, Connection],
        queries: Array,
        k: int,
        metric: str,
        run_round: Callable[[Round], Awaitable[None]],
        late: WeakSet[Connection],
        allowed: Array | None,
    ) -> None:
        dtype, (self._count, self._width) = data.version.forms[datasets.ITEMS]
        self.scorer = Scorer(queries, metric, float_type(dtype))
        self.ranking = Ranking.empty(len(queries), k)
        self.responded: set[int] = set()
        self._data, self._holders, self._late = data, holders, late
        self._run_round, self._allowed, self._blocks = run_round, allowed, data.info.blocks
        self._block_of = {share: datasets.raw_block(data.info, share) for share in holders}
        self._has_mixes = None in self._block_of.values()
        self._done: dict[int, int] = {}
        """For each block, the group up to which its items are in the ranking."""
        self._ranking_lock = asyncio.Lock()
        self._ends = math.inf

    async def run(self, ends: float) -> float:
        """Search until `ends` at most, and return the fraction of the items that was covered."""
        self._ends, (queries, k) = ends, self.ranking.places.shape
        if not k:
            return 1.0
        total, covered = -(-self._count // self._blocks), 0
        most = _TASK_PRODUCTS // (self._width * max(queries, _LEAST_QUERIES))
        for groups in _cut(range(total), most):
            self._done = dict.fromkeys(range(self._blocks), groups.start)
            if decodes_at_once := self._expects_late_block():
                await self._decode(groups)
            if self._lacking(groups):
                await self._ask_raw(groups, may_decode=not decodes_at_once)
            covered += sum(done - groups.start for done in self._done.values())
        return covered / (total * self._blocks)

    def _lacking(self, groups: range) -> list[int]:
        return [block for block, done in self._done.items() if done < groups.stop]

    def _expects_late_block(self) -> bool:
        prompt = [self._block_of[s] for s, w in self._holders.items() if w not in self._late]
        return self._has_mixes and len(prompt) >= self._blocks > len(set(prompt) - {None})

    async def _ask_raw(self, groups: range, may_decode: bool) -> None:
        """Ask one worker for each block's best items, and other workers too if it is late."""
        first = self._raw_round(groups, self._one_holder_each(self._lacking(groups)))

        def can_do_without(silent: Collection[int]) -> bool:
            others = [self._block_of[share] for share in self._holders if share not in silent]
            if self._has_mixes:
                return may_decode and len(others) >= self._blocks
            return any(self._block_of[share] in others for share in silent)

        tasks = {asyncio.create_task(self._complete(first))}
        try:
            await first.wait_until_late(can_do_without, self._ends)
            await self._take(first)
            if self._lacking(groups) and can_do_without(first.silent):
                self._late.update(self._data.holders[share] for share in first.silent)
                copies = [share for share in self._holders if share not in first.asked]
                second = (
                    self._decode(groups)
                    if self._has_mixes
                    else self._complete(self._raw_round(groups, copies))
                )
                tasks.add(asyncio.create_task(second))
            while tasks and self._lacking(groups):
                ended, tasks = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in ended:
                    task.result()
        finally:
            for task in tasks:
                task.cancel()

    def _one_holder_each(self, blocks: Collection[int]) -> list[int]:
        def load(share: int) -> tuple[bool, int]:
            return self._holders[share] in self._late, len(self._holders[share].record.tasks)

        chosen = {self._block_of[s]: s for s in sorted(self._holders, key=load, reverse=True)}
        return [chosen[block] for block in blocks if block in chosen]

    def _raw_round(self, groups: range, shares: Collection[int]) -> Round:
        """Build a round that asks for the best items of those `shares` whose blocks are lacking."""
        lacking = self._lacking(groups)
        ranked = {s: block for s in shares if (block := self._block_of[s]) in lacking}

        def enough(replied: Collection[int]) -> bool:
            return {ranked[share] for share in replied} == set(ranked.values())

        return Round(groups, self.ranking.places.shape, ranked, (), enough)

    async def _complete(self, round_: Round) -> None:
        """Run a round and rank its best items. If too few reply, give up on the silent workers."""
        try:
            if round_.asked and time.monotonic() < self._ends:
                await self._run_round(round_)
        finally:
            round_.end()
        if not round_.is_enough:
            given_up = [self._holders.pop(s) for s in round_.silent if s in self._holders]
            self._late.update(given_up if round_.by_share else ())
            for share in round_.silent:
                self._data.errors.setdefault(
                    share, DeadlineError("a worker did not answer in time")
                )
        await self._take(round_)

    async def _take(self, round_: Round) -> None:
        """Merge the best items from a round's replies into the ranking, each block only once."""
        async with self._ranking_lock:
            hits, done = [], dict(self._done)
            for share, reply in [*round_.by_share.items()]:
                self._late.discard(self._data.holders[share])
                self.responded.add(share)
                block = share % self._blocks
                if share in round_.ranked and done[block] < round_.groups.stop:
                    places = reply["places"]
                    is_new = (places != NOWHERE) & (places >= done[block] * self._blocks)
                    hits.append((np.nonzero(is_new)[0], places[is_new], reply["merits"][is_new]))
                    done[block] = round_.groups.stop
            if hits:
                self.ranking = await self._with_hits(self.ranking, hits)
                self._done = done

    async def _with_hits(self, ranking: Ranking, hits: list[tuple[Array, Array, Array]]) -> Ranking:
        queries, places, merits = map(np.concatenate, zip(*hits, strict=True))
        if len(places) + ranking.places.size <= _INLINE_HITS:
            return ranking.with_items(queries, places, merits)
        return await asyncio.to_thread(ranking.with_items, queries, places, merits)

    async def _decode(self, groups: range) -> None:
        """Cover the lacking blocks by decoding from any K shares, as long as K shares answer."""
        (queries, _), probes = self.ranking.places.shape, self.scorer.probes
        most = _WINDOW_BYTES // (len(self._holders) * queries * probes.itemsize)
        try:
            for window in _cut(groups, most):
                ranked = [s for s in self._holders if self._block_of[s] in self._lacking(window)]
                round_ = Round(
                    window, self.ranking.places.shape, ranked, self._holders, self._is_enough
                )
                await self._complete(round_)
                if not round_.is_enough:
                    return
                async with self._ranking_lock:
                    if lacking := self._lacking(window):
                        self.ranking = await self._solve(round_, lacking)
                        self._done |= dict.fromkeys(lacking, window.stop)
        except DeadlineError:
            pass

    def _is_enough(self, replied: Collection[int]) -> bool:
        return len(replied) >= self._blocks

    async def _solve(self, round_: Round, lacking: list[int]) -> Ranking:
        """Return the ranking with one window of the `lacking` blocks solved for and merged in."""
        data, window, ranking = self._data, round_.groups, self.ranking
        norms = (await in_time(data.norms([""]), self._ends))[""]
        queries, found = await asyncio.to_thread(self._nominate, round_, lacking, norms)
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

        if not len(found):
            return ranking
        merits = await in_time(data.read(score, places), self._ends)
        return await self._with_hits(ranking, [(queries, nominees, merits)])

    @np.errstate(all="ignore")
    def _nominate(self, round_: Round, lacking: list[int], norms: Array) -> tuple[Array, Array]:
        """Solve for the `lacking` blocks' products, and pick the items that may be among the best.

        Returns each candidate's query, and its position in the window's lacking blocks laid end to
        end.
        """
        window, used = round_.groups, sorted(round_.by_share)[: self._blocks]
        version, encoder = self._data.version, self._data.version.encoder
        decoder = np.linalg.inv(encoder[used])[lacking]
        products = _combine(decoder, [round_.by_share[share]["products"] for share in used])
        groups = np.arange(window.start, window.stop)
        members = version.members(groups, self._count)
        gone = (members != groups * self._blocks + np.arange(self._blocks)[:, None]) | (
            version.is_removed(members) if self._allowed is None else ~self._allowed[members]
        )
        norms = norms[members]
        errors = np.abs(decoder) @ np.abs(encoder[used]) @ self.scorer.rounding(norms)
        batches = self.scorer.nominate(
            products, norms[lacking].ravel(), errors.ravel(), gone[lacking].ravel(), self.ranking
        )
        queries, found = map(np.concatenate, zip(*batches, strict=True))
        return queries, found


def _cut(groups: range, most: int) -> Iterator[range]:
    """Cut a range of groups into nearly equal parts of at most `most` groups."""
    parts = -(-len(groups) // max(most, 1))
    bounds = (groups.start + len(groups) * part // parts for part in range(parts + 1))
    return itertools.starmap(range, itertools.pairwise(bounds))


def _combine(weights: Array, tables: list[Array]) -> Array:
    """Return the weighted sum of `tables` for each row of `weights`, stacked vertically."""
    flat, weights = [table.reshape(-1) for table in tables], weights.astype(tables[0].dtype)
    sums = np.empty((len(weights), len(flat[0])), weights.dtype)
    for start in range(0, sums.shape[1], _TILE):
        tile = slice(start, start + _TILE)
        sums[:, tile] = weights @ np.stack([table[tile] for table in flat])
    return sums.reshape(-1, tables[0].shape[1])

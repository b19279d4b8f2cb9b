"""Reading one edition of a dataset from whichever of its workers answer first."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from bacc_common.coding import reed_solomon
from bacc_common.data.arrays import Array
from bacc_common.errors import BaccError, DeadlineError, NotHeldError, UnavailableError
from bacc_common.wire import datasets
from bacc_master.datasets.quorums import spare_shares
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.worker_pb2 import FetchRequest

T = TypeVar("T")

_FETCH_BYTES = 2**21  # from one worker at a time
_ROUND_BYTES = 2**24  # from all together
_HEDGE = 0.05  # seconds without an answer, after which the other workers are asked as well


class Cache:
    """What a master remembers of a copy from one query to the next."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        """The arrays, by name, as far as they have been read. Later editions only add rows."""
        self.lock = asyncio.Lock()
        self.silent: set[Connection] = set()
        """The workers that were slow or failed the last time that they were asked for bytes."""
        self.late: set[Connection] = set()
        """The workers that were late the last time that they took part in a search."""


class Snapshot:
    """A reader of one edition of a copy, with the workers that held its shares at one moment."""

    def __init__(
        self, info: DatasetInfo, holders: dict[int, Connection], rounded: set[int], cache: Cache
    ) -> None:
        self.info, self.holders, self.rounded, self.cache = info, holders, rounded, cache
        self.slab_bytes = max(min(_FETCH_BYTES, _ROUND_BYTES // info.blocks) // 8, 1) * 8
        """The most bytes that one call may read of each share."""
        cache.late.intersection_update(holders.values())
        cache.silent.intersection_update(holders.values())

    @cached_property
    def forms(self) -> dict[str, datasets.Form]:
        return datasets.forms_of(self.info)

    @property
    def is_lost(self) -> bool:
        return spare_shares(self.info, self.holders) < 0

    def lost_error(self) -> UnavailableError:
        info = self.info
        return UnavailableError(
            f"it has too few shares left: {len(self.holders)} of {info.shares}, and it needs "
            f"{min(info.blocks, info.shares)}; unless their workers come back, put it again"
        )

    async def array(self, name: str) -> Array:
        """Read, through the cache, an array that every worker holds whole, or the items' norms.

        An array that the dataset does not have is returned as empty.
        """
        if name not in self.forms:
            return np.empty(0, np.int64)
        arrays, rows = self.cache.arrays, self.forms[name][1][0]
        if len(arrays.get(name, ())) < rows or not self._is_in_history():
            async with self.cache.lock:
                await self._follow_history()
                await self._extend(name)
        return arrays[name][:rows]

    async def rows(self, array: str, groups: Array, wanted: Collection[int]) -> dict[int, Array]:
        """Read the items of the given `groups` in each `wanted` block, bit for bit."""
        dtype, shape = self.forms[array]
        size, step = dtype.itemsize * math.prod(shape[1:]), self.slab_bytes
        starts, count = (groups * size).tolist(), max(step // size, 1)
        parts = [
            await self.blocks(array, [s + at for s in starts[n : n + count]], part, wanted)
            for n in range(0, len(starts), count)
            for at in range(0, size, step)
            if (part := min(step, size - at))
        ]
        return {b: np.concatenate([p[b] for p in parts]).reshape(-1, *shape[1:]) for b in wanted}

    async def blocks(
        self, array: str, starts: Sequence[int], size: int, wanted: Collection[int]
    ) -> dict[int, Array]:
        """Read the values in `size` bytes from each of `starts` in each `wanted` block, exactly."""
        info = self.info
        block_of = {share: datasets.raw_block(info, share) for share in self.holders}
        has_checks = None in block_of.values()

        def enough(shares: Collection[int]) -> bool:
            is_solvable = has_checks and len(shares) >= info.blocks
            return is_solvable or {block_of[share] for share in shares}.issuperset(wanted)

        def request(share: int) -> FetchRequest:
            name = datasets.CHECK + array if block_of[share] is None else array
            return FetchRequest(array=name, starts=starts, size=size)

        prompt = self._by_promptness()
        first = [*{block_of[s]: s for s in reversed(prompt) if block_of[s] in wanted}.values()]
        if has_checks and (len(first) < len(wanted) or any(map(self._is_slow, first))):
            first = prompt[: info.blocks]
        got = await self._fetch(first, enough, {share: request(share) for share in block_of})
        shares = {
            share if (block := block_of[share]) is None else block: np.frombuffer(data, np.uint8)
            for share, data in got.items()
        }
        if shares.keys() >= set(wanted) or size * len(starts) < 2**16:
            values = reed_solomon.decode(shares, info.blocks, wanted)
        else:
            values = await asyncio.to_thread(reed_solomon.decode, shares, info.blocks, wanted)
        return {block: data.view(self.forms[array][0]) for block, data in values.items()}

    async def own_bytes(self, share: int, array: str, start: int, size: int) -> bytes:
        """Read a range of an array's bytes as one share stores them, without decoding."""
        return await self._ask(share, FetchRequest(array=array, starts=[start], size=size))

    def _is_in_history(self) -> bool:
        """Return whether the cached arrays are known to be of this edition or of a later one."""
        history = self.cache.arrays.get(datasets.HISTORY, ())
        edits = datasets.count_of(self.info, datasets.HISTORY)
        is_known = len(history) >= edits > 0 and history[edits - 1][0] == self.info.edition
        return is_known or not self.info.edition

    async def _follow_history(self) -> None:
        """Read the new entries of the edit history, and clear the cache if a cached edit failed."""
        if self._is_in_history():
            return
        arrays, edits = self.cache.arrays, datasets.count_of(self.info, datasets.HISTORY)
        known = arrays.get(datasets.HISTORY, np.zeros((1, 3), np.int64))
        if len(known) < edits:
            later = await self._read(datasets.HISTORY, len(known) - 1)
            if (later[0] == known[-1]).all():
                arrays[datasets.HISTORY] = np.concatenate([known, later[1:]])
                return
        history = await self._read(datasets.HISTORY, 0)
        arrays.clear()
        arrays[datasets.HISTORY] = history

    async def _extend(self, name: str) -> None:
        dtype, shape = self.forms[name]
        known = self.cache.arrays.get(name, np.empty((0, *shape[1:]), dtype))
        if len(known) < shape[0]:
            read = self._read_coded if datasets.is_coded(name) else self._read
            self.cache.arrays[name] = np.concatenate([known, await read(name, len(known))])

    async def _read(self, name: str, first: int) -> Array:
        """Read the rows from `first` on of an array that every worker holds whole."""
        dtype, shape = self.forms[name]
        row, data = dtype.itemsize * math.prod(shape[1:]), bytearray()
        for start in range(first * row, shape[0] * row, _FETCH_BYTES):
            size = min(shape[0] * row - start, _FETCH_BYTES)
            request = FetchRequest(array=name, starts=[start], size=size)
            got = await self._fetch(
                self._by_promptness()[:1], bool, dict.fromkeys(self.holders, request)
            )
            data += got.popitem()[1]
        return np.frombuffer(data, dtype).reshape(-1, *shape[1:])

    async def _read_coded(self, name: str, first: int) -> Array:
        """Read the rows from `first` on of a coded array that has one number for each item."""
        (dtype, (count,)), blocks = self.forms[name], range(self.info.blocks)
        begin, end = (
            first // len(blocks) * dtype.itemsize,
            -(-count // len(blocks)) * dtype.itemsize,
        )
        parts = []
        for start in range(begin, end, self.slab_bytes):
            values = await self.blocks(name, [start], min(self.slab_bytes, end - start), blocks)
            parts.append(np.column_stack([values[block] for block in blocks]).ravel())
        return np.concatenate(parts)[first % len(blocks) :][: count - first]

    def _is_slow(self, share: int) -> bool:
        return self.holders[share] in self.cache.silent or self.holders[share] in self.cache.late

    def _by_promptness(self) -> list[int]:
        return sorted(self.holders, key=lambda share: (self._is_slow(share), share))

    async def _fetch(
        self,
        first: Sequence[int],
        enough: Callable[[Collection[int]], bool],
        requests: Mapping[int, FetchRequest],
    ) -> dict[int, bytes]:
        """Fetch from the `first` shares, or all if one fails or is slow, until `enough` answer."""
        asked: dict[asyncio.Task[bytes], int] = {}
        got: dict[int, bytes] = {}
        errors: list[BaccError] = []
        rest = [share for share in self.holders if share not in first]

        def ask(shares: Sequence[int]) -> None:
            asked.update({asyncio.create_task(self._ask(s, requests[s])): s for s in shares})

        ask(first)
        try:
            while not enough(got):
                if not (asked or rest):
                    raise self._shortfall(errors)
                done: Collection[asyncio.Task[bytes]] = ()
                if asked:
                    timeout = _HEDGE if rest else None
                    done, _ = await asyncio.wait(
                        asked, timeout=timeout, return_when="FIRST_COMPLETED"
                    )
                for task in done:
                    share = asked.pop(task)
                    try:
                        got[share] = task.result()
                        self.cache.silent.discard(self.holders[share])
                    except BaccError as error:
                        errors.append(error)
                        self.cache.silent.add(self.holders[share])
                if rest and (errors or not done):
                    self.cache.silent.update(self.holders[share] for share in asked.values())
                    ask(rest)
                    rest = []
        finally:
            for task in asked:
                if not task.cancel():
                    task.exception()  # which is of no interest any more
        return got

    async def _ask(self, share: int, request: FetchRequest) -> bytes:
        own = FetchRequest(data_id=self.info.id, edition=self.info.edition, share=share)
        own.MergeFrom(request)
        return await self.holders[share].fetch(own)

    def _shortfall(self, errors: Sequence[BaccError]) -> BaccError:
        if any(isinstance(error, NotHeldError) for error in errors):
            return NotHeldError()
        cause = errors[-1] if errors else "too few workers hold its shares"
        return UnavailableError(f"cannot read the dataset {self.info.name}: {cause}")


async def in_time(reading: Awaitable[T], ends: float) -> T:
    """Wait for a read until `ends`, and let it go on so that later queries find it cached."""
    task = asyncio.ensure_future(reading)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())
    try:
        async with asyncio.timeout(ends - time.monotonic()):
            return await asyncio.shield(task)
    except TimeoutError:
        raise DeadlineError("its workers did not describe it before the deadline ran out") from None

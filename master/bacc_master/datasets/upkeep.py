"""In the background: dropping shares that are not wanted, and rebuilding those that are lost."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.errors import BaccError, UnavailableError
from bacc_common.schemes import RAW_SCHEMES
from bacc_common.wire import datasets
from bacc_master.datasets.catalogue import Catalogue
from bacc_master.datasets.copies import Copy
from bacc_master.datasets.put import mix
from bacc_master.datasets.upload import Upload
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_master.workers.registry import Registry
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.worker_pb2 import DropRequest, FetchRequest

log = logging.getLogger("bacc")

_INTERVAL = 0.25  # seconds
_RETRY = 5.0
_ROUND_BYTES = 16 * 2**20  # one slab of every share
_SLAB_BYTES = 2**20
_ROUNDABLE = 2**32
_MAX_GAIN = 1e4  # by which a rebuilt share may magnify the rounding of the others


class Upkeep:
    def __init__(
        self, catalogue: Catalogue, registry: Registry, metrics: Metrics, patience: float
    ) -> None:
        self._catalogue, self._registry, self._metrics = catalogue, registry, metrics
        self._patience = patience
        self._failed: dict[tuple[str, Connection], float] = {}
        """When a repair of that copy on that worker last failed."""
        self._yielded: dict[str, float] = {}
        """When another master was last found to be repairing that copy."""

    async def run(self) -> None:
        """For ever."""

        async def repeat(step: Callable[[], Awaitable[None]]) -> None:
            while True:
                await asyncio.sleep(_INTERVAL)
                try:
                    await step()
                except Exception:
                    log.exception("The upkeep of datasets failed, and will be tried again")
                    await asyncio.sleep(_RETRY)

        await asyncio.gather(*map(repeat, (self.report, self.tidy, self._repair_all)))

    async def report(self) -> None:
        self._metrics.datasets.statuses = self._catalogue.statuses()

    async def tidy(self) -> None:
        async def drop(worker: Connection, request: DropRequest) -> None:
            with suppress(BaccError):  # it is asked again for as long as its heartbeats differ
                await worker.drop(request)

        await asyncio.gather(*(drop(*entry) for entry in self._catalogue.orders().items()))

    async def _repair_all(self) -> None:
        now = time.monotonic()
        self._failed = {key: at for key, at in self._failed.items() if now - at < _RETRY}
        self._yielded = {key: at for key, at in self._yielded.items() if now - at < _RETRY}
        for copy in sorted(self._catalogue.current.values(), key=lambda copy: copy.spare):
            sure = self._registry.is_settled and not self._registry.is_outdated
            if (
                sure
                and copy.vacant
                and copy.info.id not in self._yielded
                and (takers := await self._takers(copy))
            ):
                await self._repair(copy, takers)

    async def _takers(self, copy: Copy) -> dict[int, Connection]:
        """A worker for each lost share that can be rebuilt. None gets two shares of one copy."""
        free = [
            worker
            for worker in self._registry.workers
            if worker.holdings is not None
            and (copy.info.id, worker) not in self._failed
            and all(share.info.id != copy.info.id for share in worker.holdings.shares)
        ]
        if not (free and copy.holders and self._catalogue.current.get(copy.info.name) is copy):
            return {}
        try:
            encoder = (await copy.whole_arrays())[datasets.ENCODER]
        except UnavailableError:
            return {}
        vacant = copy.vacant
        possible = _weights(encoder, vacant, [*copy.holders]).any(axis=1)
        return dict(zip(np.array(vacant)[possible].tolist(), free, strict=False))

    async def _repair(self, copy: Copy, takers: dict[int, Connection]) -> None:
        rebuilt: dict[int, Connection] = {}
        info, arrays = copy.info, datasets.inputs_of(copy.info).values()
        exact = info.scheme in RAW_SCHEMES or all(_holds_integers(info, a) for a in arrays)
        upload = Upload(info, takers, self._patience, all_or_none=False)
        try:
            with upload:
                await upload.declare(rounded=not exact)
                await _rebuild(copy, upload)
                await upload.confirm()
                await upload.keep()
                rebuilt = upload.workers
        except BaccError as error:
            log.warning("Cannot repair the dataset %s: %.500r", copy.info.name, str(error))
        for share, worker in takers.items():
            if share in upload.contested:
                self._yielded[info.id] = time.monotonic()
                continue
            self._metrics.repairs.add(1, "rebuilt" if share in rebuilt else "failed")
            if share in rebuilt:
                log.info("Share %d of %s is rebuilt on %s", share, copy.info.name, worker.name)
            else:
                self._failed[copy.info.id, worker] = time.monotonic()


async def _rebuild(copy: Copy, upload: Upload) -> None:
    whole, sources = await copy.whole_arrays(), dict(copy.holders)
    size = max(min(_SLAB_BYTES, _ROUND_BYTES // len(sources)) // 8, 1) * 8
    for name, (dtype, shape) in datasets.share_forms(copy.info).items():
        total = dtype.itemsize * math.prod(shape)
        for start in range(0, total, size):
            if not upload.workers:
                return
            if name in whole:
                part = whole[name].reshape(-1)[start // dtype.itemsize :][: size // dtype.itemsize]
                await upload.send(name, dict.fromkeys(upload.workers, part))
                continue
            request = FetchRequest(
                data_id=copy.info.id, array=name, start=start, size=min(size, total - start)
            )
            wanted = [*upload.workers]
            weights, slab = await _gather(whole[datasets.ENCODER], wanted, sources, request)
            rows = await asyncio.to_thread(mix, weights, slab.view(dtype))
            slabs = {wanted[row]: values for row, values in rows.items()}
            if dtype.kind == "f" and _holds_integers(copy.info, name):
                raw = (s for s in wanted if np.count_nonzero(whole[datasets.ENCODER][s]) == 1)
                slabs |= {share: np.rint(slabs[share]) + 0.0 for share in raw}
            await upload.send(name, slabs)


async def _gather(
    encoder: Array, wanted: list[int], sources: dict[int, Connection], request: FetchRequest
) -> tuple[Array, Array]:
    """A slab of each useful source, and their weights. Those that fail leave `sources`."""
    while True:
        weights = _weights(encoder, wanted, [*sources])
        if not weights.any(axis=1).all():
            raise UnavailableError(f"the {len(sources)} holders that answer are not enough")
        useful = np.count_nonzero(weights, axis=0) > 0
        shares = [share for share, used in zip(sources, useful, strict=True) if used]
        fetches = (sources[share].fetch(_of_share(request, share)) for share in shares)
        slabs = await asyncio.gather(*fetches, return_exceptions=True)
        data = [slab for slab in slabs if isinstance(slab, bytes)]
        if len(data) == len(shares):
            return weights[:, useful], np.frombuffer(b"".join(data), np.uint8).reshape(
                len(data), -1
            )
        for share, slab in zip(shares, slabs, strict=True):
            if not isinstance(slab, bytes):
                del sources[share]


def _of_share(request: FetchRequest, share: int) -> FetchRequest:
    own = FetchRequest(share=share)
    own.MergeFrom(request)
    return own


def _weights(encoder: Array, wanted: list[int], sources: list[int]) -> Array:
    """Each wanted share as a copy of a source, or the mix that rounds least, or else zeros."""
    have = encoder[sources]
    weights: Array = encoder[wanted] @ np.linalg.pinv(have)
    for row, share in enumerate(wanted):
        if (same := (have == encoder[share]).all(axis=1)).any():
            weights[row] = np.arange(len(sources)) == same.argmax()
        misfit = np.abs(weights[row] @ have - encoder[share]).max()
        if misfit > 1e-9 or np.abs(weights[row]).max(initial=0) > _MAX_GAIN:
            weights[row] = 0
    return weights


def _holds_integers(info: DatasetInfo, array: str) -> bool:
    """Whether its raw blocks can be rebuilt bit for bit, by rounding."""
    largest = info.largest_integers.get(array.partition("/")[2])
    return largest is not None and largest < _ROUNDABLE

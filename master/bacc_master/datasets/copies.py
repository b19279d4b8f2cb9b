"""One coded copy of a dataset, and who holds its shares."""

import asyncio
import math
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from bacc_common.coding.grouping import Grouping
from bacc_common.data.arrays import Array
from bacc_common.errors import BaccError, InputError, UnavailableError
from bacc_common.job.inputs import Coding
from bacc_common.job.options import DEFAULT_SCHEME, Options
from bacc_common.schemes import RAW_SCHEMES, make_scheme
from bacc_common.wire import datasets
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetStatus
from bacc_proto.worker_pb2 import FetchRequest

_FETCH_BYTES = 2**20
_STAGGER = 0.05  # seconds before the next holder is asked as well
_DEFAULTS = Options()
_FIXED = ("scheme", "blocks", "arrange", "points", "fill", "hedge_after", "audit")


class Copy:
    def __init__(self, info: DatasetInfo) -> None:
        self.info = DatasetInfo()
        self.info.CopyFrom(info)
        self.holders: dict[int, Connection] = {}
        """By share number."""
        self.rounded: set[int] = set()
        self.first_seen = time.monotonic()
        self.caught_up = False
        """Whether the workers have been asked since it became current, and enough answered."""
        self.jobs = 0
        """Those that are using it."""
        self._forms = datasets.forms_of(info)
        self._share_bytes = datasets.size_of(datasets.share_forms(info))
        self._whole: dict[str, Array] = {}
        self._loading = asyncio.Lock()

    @property
    def vacant(self) -> list[int]:
        return [share for share in range(self.info.shares) if share not in self.holders]

    @property
    def spare(self) -> int:
        return spare_shares(self.info, [*self.holders])

    def status(self) -> DatasetStatus:
        held = len(self.holders)
        size = held * self._share_bytes
        return DatasetStatus(info=self.info, held=held, spare=self.spare, held_bytes=size)

    async def whole_arrays(self) -> dict[str, Array]:
        """The arrays that are not coded, from whichever holder is first. They are read once."""
        if not self._whole:
            async with self._loading:
                self._whole = self._whole or await self._read_from_any()
        return self._whole

    async def coding(self, options: Options, transposed: bool, affine: bool) -> Coding:
        """How a job with these options decodes its replies."""
        info, inputs = self.info, datasets.inputs_of(self.info, transposed)
        if options.scheme == DEFAULT_SCHEME:  # which some clients always name
            options = replace(options, scheme="")
        for name in _FIXED:
            value = getattr(options, name)
            if value not in (getattr(_DEFAULTS, name), getattr(info, name, None)):
                raise InputError(f"{name} does not apply to a job on a dataset")
        if not inputs:
            raise InputError(f"the dataset {info.name} was put without transpose=True")
        whole = await self.whole_arrays()
        degree = options.degree if info.scheme == "parity" else None
        own = replace(options, scheme=info.scheme, blocks=info.blocks, points=info.points)
        scheme = make_scheme(replace(own, degree=degree), info.shares, info.blocks, affine=affine)
        # Another release may well choose other parities.
        scheme = scheme.with_encoder(whole[datasets.ENCODER])
        dtype, shape = self._forms[next(iter(inputs.values()))]
        sampled = whole[datasets.SAMPLE_GROUPS], whole[datasets.SAMPLE]
        if transposed:  # there is no sample of these items, so no error can be estimated
            sampled = np.zeros(1, np.intp), np.zeros((1, info.blocks, 1))
        items = np.empty((shape[0], 0), dtype if dtype.kind == "f" else np.float64)
        grouping = Grouping(items, info.blocks, whole.get(datasets.ORDER), sampled)
        grouping.offset_ratio = info.offset_ratio
        coding = Coding(scheme, grouping, options, dict(info.largest_integers))
        coding.rounded = self.rounded
        return coding

    async def _read_from_any(self) -> dict[str, Array]:
        failure: BaccError = UnavailableError("no worker holds a share")
        reads = [
            asyncio.create_task(self._read(worker, number * _STAGGER))
            for number, worker in enumerate(self.holders.values())
        ]
        try:
            for read in asyncio.as_completed(reads):
                try:
                    return await read
                except BaccError as error:
                    failure = error
        finally:
            for unfinished in reads:
                unfinished.cancel()
        raise UnavailableError(f"cannot read the dataset {self.info.name}: {failure}")

    async def _read(self, worker: Connection, delay: float) -> dict[str, Array]:
        await asyncio.sleep(delay)
        arrays = {}
        for name, (dtype, shape) in self._forms.items():
            if not datasets.is_coded(name):
                size, data = dtype.itemsize * math.prod(shape), bytearray()
                for start in range(0, size, _FETCH_BYTES):
                    part = min(size - start, _FETCH_BYTES)
                    request = FetchRequest(data_id=self.info.id, array=name, start=start, size=part)
                    data += await worker.fetch(request)
                arrays[name] = np.frombuffer(data, dtype).reshape(shape)
        return arrays


def spare_shares(info: DatasetInfo, held: list[int]) -> int:
    """How many more of these shares can be lost, whichever they are, with no loss of data."""
    if info.scheme not in RAW_SCHEMES:
        return len(held) - min(info.blocks, info.shares)
    copies = Counter(share % info.blocks for share in held)
    return min(copies[block] for block in range(info.blocks)) - 1

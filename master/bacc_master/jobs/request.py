"""A job as the master has received it."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from bacc_common.data.arrays import Array
from bacc_common.data.batch import Batch, fields_of
from bacc_common.errors import BaccError
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.service.limits import Reservation
from bacc_proto.dataset_pb2 import DatasetReference, Search
from bacc_proto.master_pb2 import MapPart

if TYPE_CHECKING:
    from bacc_master.jobs.merger import Entrance

T = TypeVar("T")

# Below these sizes, handing work to a thread takes longer than the work.
_INLINE_BYTES = 2**18
_INLINE_ITEMS = 256
_INLINE_SHARES = 32


@dataclass(slots=True)
class JobRequest:
    """What a client asked for, and when (on the monotonic clock)."""

    function: str
    x: Batch | DatasetReference
    options: Options
    typed_params: Array | None
    arrived: float
    reservation: Reservation
    with_lists: bool = False
    """Whether the client reads outputs that are lists."""
    interim: Callable[[Result], Awaitable[None]] | None = None
    failures: list[BaccError] = field(default_factory=list)
    """Once it has a result, the errors behind that result's `failures`."""
    entrance: "Entrance | None" = None
    """The way into the queue, once it has been merged with no conversion of its input."""

    part: MapPart | None = None
    next_part_items: int = 0
    """Once a `part` has a result, how many items the next one should have."""

    search: Search | None = None
    queries: Array | None = None
    """With `search`, the vectors to search the dataset `x` for."""

    def is_small(self, shares: int) -> bool:
        arrays = () if isinstance(self.x, DatasetReference) else fields_of(self.x).values()
        return shares <= _INLINE_SHARES and all(a.shape[:1] <= (_INLINE_ITEMS,) for a in arrays)

    async def compute(self, work: Callable[[], T], small: bool) -> T:
        """Do arithmetic where it will not keep other jobs from their deadlines."""
        inline = small and self.reservation.bytes <= _INLINE_BYTES
        return work() if inline else await asyncio.to_thread(work)

"""A job as the master has received it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import BaccError
from bacc_common.wire.params import decode_params
from bacc_master.reservations import JobReservation
from bacc_proto.dataset_pb2 import DatasetReference, Search
from bacc_proto.master_pb2 import MapPart

T = TypeVar("T")

# Below these sizes, handing work to a thread takes longer than the work.
_INLINE_BYTES = 2**18
_INLINE_ITEMS = 256
_INLINE_SHARES = 32


@dataclass(slots=True)
class JobRequest:
    """What a client asked for, and when (on the monotonic clock)."""

    function: str
    x: Fields | DatasetReference
    options: Options
    params: Array | None
    """The function's keyword arguments, serialised."""
    arrived: float
    reservation: JobReservation
    tensor_types: Mapping[str, str] | None = None
    """PyTorch's name for the type of each input that the client holds as a tensor."""
    interim: Callable[[Result], Awaitable[None]] | None = None
    failures: list[BaccError] = field(default_factory=list)
    """The errors behind the result's `failures`, set once the job has a result."""
    part: MapPart | None = None
    next_part_items: int = 0
    """How many items the map's next part should have, set once this `part` has a result."""

    search: Search | None = None
    queries: Array | None = None
    """With `search`, the vectors to search the dataset `x` for."""
    rows: Array | None = None
    """With `search`, the rows among which to search, as numbers or as a mask."""

    @property
    def keywords(self) -> dict[str, Any]:
        """The function's keyword arguments."""
        return {} if self.params is None else decode_params(self.params.tobytes())

    def is_small(self, shares: int) -> bool:
        arrays = () if isinstance(self.x, DatasetReference) else self.x.values()
        return shares <= _INLINE_SHARES and all(a.shape[:1] <= (_INLINE_ITEMS,) for a in arrays)

    async def compute(self, work: Callable[[], T], small: bool) -> T:
        """Run `work` inline if the job is small, or else in a thread, to delay no other job."""
        inline = small and self.reservation.bytes <= _INLINE_BYTES
        return work() if inline else await asyncio.to_thread(work)

"""The data that a worker holds between tasks: shares of datasets and of training sets."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from bacc_common.errors import AlreadyHeldError, LimitError, NotHeldError, UnavailableError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire.datasets import Form, size_of
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetShare, Holdings
from bacc_proto.training_pb2 import Recipe
from bacc_proto.worker_pb2 import Call, FetchRequest
from bacc_worker.runner.memory import SharedArrays

_MAX_SHARES = 256  # each takes an open file
_OTHER_NAMES = 512  # whose generations are remembered, beside those of its own shares
_ROOM = 0.9  # of max_buffered_bytes; the rest is for the tasks that use the data


@dataclass(eq=False)
class Held:
    arrays: SharedArrays
    reservation: Reservation
    share: DatasetShare | None = None
    kept: bool = False
    recipe: Recipe = field(default_factory=Recipe)
    parts: Sequence[int] = ()


class Store:
    """`dropped` is told the id of whatever is no longer held, and `revised` of any new holdings.

    Each master acts on what it last heard, so this is where what one of them asks is checked
    against what another has done since.
    """

    def __init__(
        self, usage: Usage, dropped: Callable[[str], None], revised: Callable[[], None]
    ) -> None:
        self.holdings = Holdings()
        self._usage, self._dropped, self._revised = usage, dropped, revised
        self._held: dict[str, Held] = {}

    def __getitem__(self, data_id: str) -> Held:
        if data_id not in self._held:
            raise NotHeldError
        return self._held[data_id]

    def share(self, data_id: str, request: Call | FetchRequest) -> Held:
        """It must be whole, and have the number that the master takes it to have."""
        held = self[data_id]
        if not (held.kept and held.share) or (
            request.HasField("share") and request.share != held.share.number
        ):
            raise NotHeldError
        return held

    def current(self, data_id: str, call: Call) -> Held:
        """A new task gets no data that has been replaced or deleted."""
        held = self.share(data_id, call)
        assert held.share is not None
        if held.share.info.generation < self.holdings.generations.get(held.share.info.name, 0):
            raise NotHeldError
        return held

    @contextmanager
    def holding(
        self, data_id: str, forms: dict[str, Form], lasting: DatasetInfo | None
    ) -> Iterator[Held]:
        """Room for some arrays, until the end of the block unless `keep` is called."""
        if lasting and data_id in self._held:
            raise AlreadyHeldError
        self.drop([data_id])
        limits, size = self._usage.limits, size_of(forms)
        limits.check("max_job_bytes", size, "a worker's share in bytes is")
        if lasting:
            if self._usage.bytes + size > _ROOM * limits.max_buffered_bytes:
                self._drop_overtaken(lasting)
            total = size + sum(held.reservation.bytes for held in self._held.values())
            what = "a worker is full: with room for tasks, the bytes that it holds would be"
            limits.check("max_buffered_bytes", int(total / _ROOM), what)
        if len(self._held) >= _MAX_SHARES:
            raise LimitError(f"a worker is full: it holds {_MAX_SHARES} shares; delete a dataset")
        held = self._held[data_id] = Held(SharedArrays(forms), Reservation(self._usage))
        try:
            held.reservation.reserve(size)
            yield held
        finally:
            if self._held.get(data_id) is held and not held.kept:
                self.drop([data_id])

    def keep(self, held: Held) -> None:
        if held not in self._held.values():
            raise UnavailableError("a later put of that name has taken the share's place")
        held.kept = True
        self._revise()

    def drop(self, data_ids: Iterable[str]) -> None:
        for data_id in data_ids:
            if held := self._held.pop(data_id, None):
                held.reservation.release()
                self._dropped(data_id)
                if held.kept:
                    self._revise()

    def remember(self, generations: Mapping[str, int]) -> None:
        """A list that is late, or is from a master that knows less, must not turn a name back."""
        known = dict(self.holdings.generations)
        known |= {name: n for name, n in generations.items() if n > known.get(name, 0)}
        others = known.keys() - {held.share.info.name for held in self._held.values() if held.share}
        for name in sorted(others, key=known.__getitem__)[:-_OTHER_NAMES]:
            del known[name]
        if known != dict(self.holdings.generations):
            self._revise(known)

    def _drop_overtaken(self, later: DatasetInfo) -> None:
        """An earlier put of that name cannot win, and may well be that of a frozen master."""
        for data_id, held in [*self._held.items()]:
            info = held.share.info if held.share and not held.kept else later
            if info.name == later.name and info.generation < later.generation:
                held.arrays.discard()
                self.drop([data_id])

    def _revise(self, generations: Mapping[str, int] | None = None) -> None:
        shares = [held.share for held in self._held.values() if held.kept and held.share]
        self.holdings = Holdings(
            revision=self.holdings.revision + 1,
            shares=shares,
            generations=generations or self.holdings.generations,
        )
        self._revised()

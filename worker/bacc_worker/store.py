"""The data that a worker holds between tasks: shares of datasets and of training sets."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from bacc_common.errors import LimitError, UnknownFunctionError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire.datasets import Form, size_of
from bacc_proto.dataset_pb2 import DatasetShare, Holdings
from bacc_proto.training_pb2 import Recipe
from bacc_worker.runner.memory import SharedArrays

_MAX_SHARES = 256  # each takes an open file
_ROOM = 0.9  # of max_buffered_bytes; the rest is for the tasks that use the data


@dataclass
class Held:
    arrays: SharedArrays
    reservation: Reservation
    share: DatasetShare | None = None
    kept: bool = False
    recipe: Recipe = field(default_factory=Recipe)
    parts: Sequence[int] = ()


class Store:
    """`dropped` is told the id of whatever is no longer held."""

    def __init__(self, usage: Usage, dropped: Callable[[str], None]) -> None:
        self.holdings = Holdings()
        self._usage, self._dropped = usage, dropped
        self._held: dict[str, Held] = {}

    def __getitem__(self, data_id: str) -> Held:
        if data_id not in self._held:
            raise UnknownFunctionError("this worker does not hold that data")
        return self._held[data_id]

    @contextmanager
    def holding(self, data_id: str, forms: dict[str, Form], lasting: bool) -> Iterator[Held]:
        """Room for some arrays, until the end of the block unless `keep` is called."""
        self.drop([data_id])
        limits, size = self._usage.limits, size_of(forms)
        limits.check("max_job_bytes", size, "a worker's share in bytes is")
        if lasting:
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
        """A delayed list must not turn a name back, or forget one that is newer than itself."""
        latest = max(generations.values())
        known = self.holdings.generations
        newer = {name: n for name, n in known.items() if n > generations.get(name, latest)}
        self._revise({**generations, **newer})

    def _revise(self, generations: Mapping[str, int] | None = None) -> None:
        shares = [held.share for held in self._held.values() if held.kept and held.share]
        self.holdings = Holdings(
            revision=self.holdings.revision + 1,
            shares=shares,
            generations=generations or self.holdings.generations,
        )

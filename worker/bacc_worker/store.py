"""The data that a worker holds between tasks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from bacc_common.errors import UnknownFunctionError
from bacc_proto.training_pb2 import Recipe
from bacc_worker.runner.memory import SharedArrays


@dataclass(frozen=True)
class Held:
    arrays: SharedArrays
    recipe: Recipe
    parts: Sequence[int]


class Store:
    """`dropped` is told the id of whatever is no longer held."""

    def __init__(self, dropped: Callable[[str], None]) -> None:
        self._dropped = dropped
        self._held: dict[str, Held] = {}

    def __getitem__(self, data_id: str) -> Held:
        if data_id not in self._held:
            raise UnknownFunctionError("this worker does not hold that training data")
        return self._held[data_id]

    @contextmanager
    def holding(self, data_id: str, held: Held) -> Iterator[None]:
        self._dropped(data_id)
        self._held[data_id] = held
        try:
            yield
        finally:
            if self._held.get(data_id) is held:
                del self._held[data_id]
                self._dropped(data_id)

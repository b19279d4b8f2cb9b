"""Passing the generations of datasets' names between a master and its workers."""

from collections.abc import Sequence

from bacc_common.data.generations import Generations
from bacc_master.workers.connection import Connection
from bacc_proto.worker_pb2 import DropRequest


class Gossip:
    """A master's table of generations, and its exchange with the workers.

    Every worker is told every generation, so the table outlives any master and any worker.
    """

    def __init__(self) -> None:
        self.generations = Generations()

    def has_news(self, worker: Connection) -> bool:
        """Return whether a worker may know generations that this master does not."""
        return worker.heard < worker.holdings.changes

    def is_owed(self, worker: Connection) -> bool:
        return worker.told < self.generations.changes

    async def ask(self, worker: Connection) -> None:
        """Learn a worker's present holdings, and all its generations."""
        await self._exchange(worker, DropRequest())
        while self.has_news(worker):
            await self._exchange(worker, DropRequest())

    async def tell(self, worker: Connection, unwanted: Sequence[str]) -> None:
        """Have a worker save the generations that it lacks, and then drop some shares."""
        told, changes = worker.told, self.generations.changes
        while True:
            page, told = self.generations.since(told)
            is_last = told >= changes
            request = DropRequest(generations=page, data_ids=unwanted if is_last else ())
            await self._exchange(worker, request)
            worker.told = max(worker.told, told)
            if is_last:
                return

    async def _exchange(self, worker: Connection, request: DropRequest) -> None:
        request.heard = worker.heard
        response = await worker.drop(request)
        self.generations.learn(response.generations)
        worker.heard = max(worker.heard, response.heard)

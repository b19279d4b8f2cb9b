"""Bringing shares to workers, slab by slab, for a new dataset or for a repair."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Self

from bacc_common.data.arrays import Array
from bacc_common.errors import AlreadyHeldError, BaccError, UnavailableError
from bacc_common.transport.stream import MessageStream
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetShare
from bacc_proto.worker_pb2 import HoldRequest, HoldResponse

log = logging.getLogger("bacc")

_POLL = 0.25  # seconds

Step = Callable[[int, MessageStream[HoldResponse]], Awaitable[object]]


class Upload:
    """A worker that is lost on the way is left out. With `all_or_none`, a refusal is raised.

    Until `keep` has returned, leaving the block frees all that the workers have got.
    """

    def __init__(
        self,
        info: DatasetInfo,
        workers: Mapping[int, Connection],
        patience: float,
        *,
        all_or_none: bool = True,
    ) -> None:
        self.workers = dict(workers)
        """Those that are still taking part, by share number."""
        self.contested: set[int] = set()
        """The shares whose workers are already getting one from another master."""
        self._info, self._patience, self._all_or_none = info, patience, all_or_none
        self._streams: dict[int, MessageStream[HoldResponse]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for stream in self._streams.values():
            stream.cancel()

    async def declare(self, *, rounded: bool = False) -> None:
        async def step(number: int, stream: MessageStream[HoldResponse]) -> None:
            share = DatasetShare(info=self._info, number=number, rounded=rounded)
            await stream.send(HoldRequest(data_id=self._info.id, share=share), {})
            await _answer(stream)

        await self._on_all(step)

    async def send(self, array: str, slabs: Mapping[int, Array]) -> None:
        head = HoldRequest(array=array)
        await self._on_all(lambda number, stream: stream.send(head, {"slab": slabs[number]}))

    async def confirm(self) -> None:
        """Wait until the shares are whole."""
        await self._on_all(lambda number, stream: _answer(stream))

    async def keep(self) -> None:
        async def step(number: int, stream: MessageStream[HoldResponse]) -> None:
            await stream.send(HoldRequest(keep=True), {})
            self.workers[number].revise((await _answer(stream)).holdings)

        await self._on_all(step)

    async def _on_all(self, step: Step) -> None:
        tasks = {number: asyncio.create_task(self._on_one(number, step)) for number in self.workers}
        give_up = asyncio.get_running_loop().time() + self._patience
        try:
            while asyncio.get_running_loop().time() < give_up and (
                awaited := [
                    t for n, t in tasks.items() if not (t.done() or self.workers[n].retired)
                ]
            ):
                await asyncio.wait(awaited, timeout=_POLL)
        finally:
            for task in tasks.values():
                task.cancel()
        for number, task in tasks.items():
            ended = task.done() and not task.cancelled()
            cause = "it has gone" if self.workers[number].retired else "it stalled"
            if error := task.result() if ended else UnavailableError(cause):
                name = self.workers.pop(number).name
                if isinstance(error, AlreadyHeldError):
                    self.contested.add(number)
                    continue
                if self._all_or_none and not isinstance(error, UnavailableError):
                    raise type(error)(f"{name}: {error}")
                log.warning("%s gets no share of %s: %.500r", name, self._info.name, str(error))

    async def _on_one(self, number: int, step: Step) -> BaccError | None:
        worker = self.workers[number]
        try:
            if number not in self._streams:
                self._streams[number] = worker.open_hold()
            async with worker.explaining(self._streams[number]) as stream:
                await step(number, stream)
        except BaccError as error:
            return error
        return None


async def _answer(stream: MessageStream[HoldResponse]) -> HoldResponse:
    if (response := await stream.receive(idle=True)) is None:
        raise UnavailableError("the worker closed the stream")
    return response.head

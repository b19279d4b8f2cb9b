"""The RPCs that put, edit, read and delete datasets."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from bacc_common.errors import InputError, UnknownFunctionError
from bacc_common.wire.frames import M, Received
from bacc_common.wire.stream import MessageStream
from bacc_master.api.state import MasterState
from bacc_master.datasets.edits import run_edit
from bacc_master.datasets.layouts import reshard
from bacc_master.datasets.put import Put
from bacc_master.datasets.reading import read_responses
from bacc_master.reservations import JobReservation
from bacc_proto import master_pb2 as pb


class DatasetHandlers:
    """Serves all that can be done with a dataset but a query, which is a job."""

    def __init__(self, master: MasterState) -> None:
        self._master = master

    async def put(self, context: Any) -> None:
        stream = self._master.accept(context, pb.PutRequest)
        with JobReservation(self._master.usage) as reservation:
            reservation.start_job()
            info = await Put(stream, self._master.usage, self._master.cache).run()
            await self._master.reconciler.refresh()
            await stream.send(pb.PutResponse(status=self._master.cache.status(info)), {})

    async def edit(self, context: Any) -> None:
        async with self._request(context, pb.EditRequest) as (stream, request):
            first_row = await run_edit(self._master.cache, request)
            await stream.send(pb.EditResponse(first_row=first_row), {})

    async def read(self, context: Any) -> None:
        async with self._request(context, pb.ReadRequest) as (stream, request):
            name, catalogue = request.head.name, self._master.cache.catalogue
            await self._master.cache.current(name)
            responses = read_responses(catalogue, name, request.tensors.get("rows"))
            while tensors := await catalogue.database.in_thread(next, responses, None):
                await stream.send(pb.ReadResponse(), tensors)

    async def reshard(self, context: Any) -> None:
        async with self._request(context, pb.ReshardRequest) as (stream, request):
            blocks = request.head.blocks if request.head.HasField("blocks") else None
            info = await reshard(self._master.cache, request.head.name, blocks)
            await self._master.reconciler.refresh()
            await stream.send(pb.ReshardResponse(status=self._master.cache.status(info)), {})

    async def get_dataset(
        self, request: pb.GetDatasetRequest, context: Any
    ) -> pb.GetDatasetResponse:
        self._master.may_decline(context)
        version = await self._master.cache.current(request.name)
        return pb.GetDatasetResponse(status=self._master.cache.status(version.info))

    async def delete_dataset(
        self, request: pb.DeleteDatasetRequest, context: Any
    ) -> pb.DeleteDatasetResponse:
        self._master.may_decline(context)
        try:
            present = (await self._master.cache.current(request.name)).info.generation
        except UnknownFunctionError:
            if not request.generation:
                raise
        else:
            await self._master.cache.catalogue.delete(request.name, request.generation or present)
            await self._master.reconciler.refresh()
        return pb.DeleteDatasetResponse()

    @asynccontextmanager
    async def _request(
        self, context: Any, kind: type[M]
    ) -> AsyncIterator[tuple[MessageStream[M], Received[M]]]:
        """Receive the one request of a stream, which counts as a job during the block."""
        stream = self._master.accept(context, kind)
        with JobReservation(self._master.usage) as reservation:
            if (request := await stream.receive_or_skip(reservation.admit_job)) is None:
                raise InputError("the stream ended before a request came")
            yield stream, request

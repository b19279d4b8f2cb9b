"""The RPCs for a worker's stored data: `Hold` to store or edit it, `Fetch` and `Drop`."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress

from bacc_common.errors import BaccError, InputError, LimitError, UnavailableError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.transport.stream import MessageStream
from bacc_common.wire.frames import Received
from bacc_proto import worker_pb2 as pb
from bacc_proto.dataset_pb2 import DatasetShare
from bacc_worker.shares import Share
from bacc_worker.store import Store

_MAX_FETCH = 4 * 2**20
_LEASE = 7.0  # seconds, a little more than a master waits for a worker that is frozen

Stream = MessageStream[pb.HoldRequest]
Request = Received[pb.HoldRequest]


async def hold(
    stream: Stream,
    store: Store,
    usage: Usage,
    prepare: Callable[[str], Awaitable[object]],
    stopping: asyncio.Event,
) -> None:
    """Serve a `Hold` stream.

    `prepare` builds the model for a training set's share, so that a bad one is refused now.
    """
    with Reservation(usage) as arrival:
        request = await stream.receive_or_skip(arrival.admit_input)
    if request is None:
        return
    head = request.head
    if head.edit:
        await _Writer(stream, store, usage, store.current_share(head.data_id)).edit()
    elif head.HasField("share"):
        with store.receiving(head.share) as share:
            await _Writer(stream, store, usage, share).fill(head.share, stopping)
    else:
        data_id, arrays = head.data_id, {name: request[name] for name in ("inputs", "targets")}
        with ExitStack() as stack:
            stack.enter_context(store.training(data_id, head.recipe, head.parts, arrays))
            del head, request, arrays
            await prepare(data_id)
            await stream.send(pb.HoldResponse(), {})
            await stream.receive(_refuse_data, idle=True)


def fetch(store: Store, request: pb.FetchRequest) -> pb.FetchResponse:
    if (size := request.size * len(request.starts)) > _MAX_FETCH:
        raise InputError(f"{size} bytes were asked for, and at most {_MAX_FETCH} may be")
    share = store.share(request.data_id, request)
    edition = share.edition(request.edition)
    parts = (share.read(edition, request.array, start, request.size) for start in request.starts)
    return pb.FetchResponse(data=b"".join(parts))


async def drop(store: Store, request: pb.DropRequest) -> pb.DropResponse:
    """Serve a `Drop` request: exchange generations with the master, and drop the named shares.

    The generations that replace an old copy are saved before it is dropped. If the disk is full,
    the copy is dropped first to make room.
    """
    if request.generations:
        with suppress(LimitError):
            await store.remember(request.generations)
    store.drop(request.data_ids)
    if request.generations:
        await store.remember({})
    response = pb.DropResponse(holdings=store.holdings)
    if request.HasField("heard"):
        page, response.heard = store.generations.since(request.heard)
        response.generations.update(page)
    return response


class _Writer:
    """The handler of one master's `Hold` stream to one share of a dataset."""

    def __init__(self, stream: Stream, store: Store, usage: Usage, share: Share) -> None:
        self._stream, self._store, self._usage, self._share = stream, store, usage, share

    async def fill(self, declared: DatasetShare, stopping: asyncio.Event) -> None:
        """Receive a share that is new to this worker, and keep it if the master says so."""
        await self._take_edition(declared)
        if (last := await self._receive(_refuse_data)) and last.head.keep:
            if stopping.is_set():  # a master must not count on it
                raise UnavailableError("the worker is stopping")
            await self._store.keep(self._share)
            await self._answer()

    async def edit(self) -> None:
        """Hold the share's lock, and receive, keep or abort editions as the master orders.

        A pending edition outlives the stream.
        """
        share, store = self._share, self._store
        share.editors += 1
        try:
            async with share.lock:
                await self._answer()
                while request := await self._receive(_refuse_data):
                    if request.head.HasField("share"):
                        await self._take_next_edition(request.head.share)
                    else:
                        await (store.keep if request.head.keep else store.give_up)(share)
                        await self._answer()
        finally:
            share.editors -= 1

    async def _take_next_edition(self, declared: DatasetShare) -> None:
        if self._share.pending:
            await self._store.give_up(self._share)
        try:
            await self._take_edition(declared)
        finally:
            if not self._share.pending:
                with suppress(BaccError):
                    await self._store.give_up(self._share)

    async def _take_edition(self, declared: DatasetShare) -> None:
        edition = self._store.begin(self._share, declared)
        await self._stream.send(pb.HoldResponse(), {})
        while not edition.is_whole:
            with Reservation(self._usage) as reservation:
                if (request := await self._receive(reservation.admit_input)) is None:
                    raise InputError("the stream ended before the share was whole")
                name, slab = request.head.array, request["slab"]
                if name not in edition.forms or slab.dtype != edition.forms[name][0]:
                    raise InputError(f"no array {name!r:.80} of {slab.dtype} was declared")
                self._store.write(self._share, edition, name, slab.reshape(-1).view("u1").data)
        await self._store.finish(self._share, edition)
        if self._store.is_closed:
            raise UnavailableError("the worker is leaving")
        await self._answer()

    async def _answer(self) -> None:
        await self._stream.send(pb.HoldResponse(holdings=self._store.holdings), {})

    async def _receive(self, admit: Callable[[pb.HoldRequest, int], None]) -> Request | None:
        """Receive the next request, or give up on a silent master if another waits for the lock."""
        receiving = asyncio.create_task(self._stream.receive(admit, idle=True))
        try:
            while not (await asyncio.wait([receiving], timeout=_LEASE))[0]:
                if self._share.editors > 1:
                    raise UnavailableError("the master was silent, and another has its lock")
            return receiving.result()
        finally:
            receiving.cancel()


def _refuse_data(head: pb.HoldRequest, size: int) -> None:
    if size:
        raise InputError("more data came than was declared")

"""The RPCs by which a worker takes, shows and drops data."""

from collections.abc import Awaitable, Callable

from bacc_common.errors import InputError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.transport.stream import MessageStream
from bacc_common.wire.datasets import check_contents, share_forms
from bacc_common.wire.frames import Received
from bacc_proto import worker_pb2 as pb
from bacc_proto.dataset_pb2 import DatasetShare
from bacc_worker.store import Held, Store

_MAX_FETCH = 4 * 2**20

Stream = MessageStream[pb.HoldRequest]


async def hold(
    stream: Stream, store: Store, usage: Usage, prepare: Callable[[str], Awaitable[object]]
) -> None:
    """`prepare` builds the model for a training set's share, so that a bad one is refused now."""
    with Reservation(usage) as arrival:
        request = await stream.receive_or_skip(arrival.admit_input)
    if request is None:
        return
    head, lasting = request.head, request.head.HasField("share")
    if lasting:
        check_contents(head.share.info)
        forms = share_forms(head.share.info)
    else:
        forms = {name: (request[name].dtype, request[name].shape) for name in ("inputs", "targets")}
    with store.holding(head.data_id, forms, head.share.info if lasting else None) as held:
        data_id = head.data_id
        _take_first(held, request)
        del head, request
        if not lasting:
            await prepare(data_id)
        await stream.send(pb.HoldResponse(), {})
        if lasting:
            await _take_slabs(stream, held, usage)
            await stream.send(pb.HoldResponse(), {})
        last = await stream.receive(_refuse_data, idle=True)
        if last and lasting and last.head.keep:
            store.keep(held)
            await stream.send(pb.HoldResponse(holdings=store.holdings), {})


def fetch(store: Store, request: pb.FetchRequest) -> pb.FetchResponse:
    if request.size > _MAX_FETCH:
        raise InputError(f"{request.size} bytes were asked for, and at most {_MAX_FETCH} may be")
    data = store.share(request.data_id, request).arrays.read(
        request.array, request.start, request.size
    )
    return pb.FetchResponse(data=data)


def _take_first(held: Held, request: Received[pb.HoldRequest]) -> None:
    """Messages are copied, because a part of one would keep the whole of it in memory."""
    if request.head.HasField("share"):
        held.share = DatasetShare()
        held.share.CopyFrom(request.head.share)
        return
    held.recipe.CopyFrom(request.head.recipe)
    held.parts = list(request.head.parts)
    for name in held.arrays.extents:
        held.arrays.append(name, request[name])


async def _take_slabs(stream: Stream, held: Held, usage: Usage) -> None:
    while not held.arrays.is_whole:
        with Reservation(usage) as reservation:
            request = await stream.receive(reservation.admit_input, idle=True)
            if request is None:
                raise InputError("the stream ended before the share was whole")
            held.arrays.append(request.head.array, request["slab"])


def _refuse_data(head: pb.HoldRequest, size: int) -> None:
    if size:
        raise InputError("more data came than was declared")

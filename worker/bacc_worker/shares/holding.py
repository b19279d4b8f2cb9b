"""The RPCs for a worker's data: `Hold` for training sets, and `Load` and `Drop` for datasets."""

import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack

import numpy as np

from bacc_common.errors import InputError, NotHeldError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire.frames import Received
from bacc_common.wire.stream import MessageStream
from bacc_proto import worker_pb2 as pb
from bacc_worker.shares.store import Store

_RECENTLY = 10.0  # seconds


async def hold(
    stream: MessageStream[pb.HoldRequest],
    store: Store,
    usage: Usage,
    prepare: Callable[[str], Awaitable[object]],
) -> None:
    """Serve a `Hold` stream. `prepare` builds the model, so that a bad one is refused now."""
    with Reservation(usage) as arrival:
        request = await stream.receive_or_skip(arrival.admit_input)
    if request is None:
        return
    head = request.head
    data_id, arrays = head.data_id, {name: request[name] for name in ("inputs", "targets")}
    with ExitStack() as stack:
        stack.enter_context(store.training(data_id, head.recipe, head.parts, arrays))
        del head, request, arrays
        await prepare(data_id)
        await stream.send(pb.HoldResponse(), {})
        await stream.expect_end(idle=True)


async def load(stream: MessageStream[pb.LoadRequest], store: Store, usage: Usage) -> None:
    """Serve a `Load` stream."""

    def admit(head: object, size: int) -> None:
        """Slabs need no reservation, because the whole share has one from the start."""
        usage.limits.check("max_buffered_bytes", size, "a worker is full: a slab's bytes are")

    async def receive() -> Received[pb.LoadRequest]:
        if (request := await stream.receive(admit)) is None:
            raise InputError("the stream ended before the share was whole")
        return request

    request = await receive()
    update = request.head.update
    key, is_news = (update.info.layout, update.number), update.whole
    if store.accepts(update):
        changed = request.tensors.get("changed", np.arange(0)).astype(np.int64)
        try:
            with store.updating(update, changed) as (share, arrival):
                while not arrival.write(request.tensors.get("slabs", {})):
                    is_news = True
                    await stream.send(pb.LoadResponse(more=True), {})
                    request = await receive()
                    if store.shares.get(key) is not share:
                        raise NotHeldError
        finally:
            if is_news:  # and not on every small edit, as a heartbeat lists all shares
                store.revised()
    await stream.send(pb.LoadResponse(share=store.report(key), free_bytes=store.free_bytes), {})


def drop(store: Store, request: pb.DropRequest) -> pb.DropResponse:
    for own in request.shares:
        share = store.shares.get(key := (own.layout, own.number))
        if share and not (request.unless_used and share.used > time.monotonic() - _RECENTLY):
            store.drop(key)
    return pb.DropResponse(holdings=store.holdings())

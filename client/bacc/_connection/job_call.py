"""All that the two clients share. They differ only in how they wait."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from bacc._connection.routing import Masters, Route
from bacc._datasets import QueryOptions
from bacc._values import as_input, deliver
from bacc_common.data.checks import check_choice, check_name
from bacc_common.errors import InputError
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.transport.access import Access, Tls
from bacc_common.transport.channels import (
    DEFAULT_ADDRESS,
)
from bacc_common.transport.masters import check_addresses
from bacc_common.transport.shared_memory.borrowing import for_keeping
from bacc_common.transport.shared_memory.segments import LEAST_BYTES
from bacc_common.wire.frames import (
    INLINE_BYTES,
    PARAMS,
    Assembler,
    Tensors,
    batch_fields,
    size_of,
    to_frames,
)
from bacc_common.wire.messages import options_to_message, result_from_message
from bacc_common.wire.params import encode_params
from bacc_common.wire.tensors import NO_SHARING, Sharing
from bacc_proto.dataset_pb2 import DatasetReference
from bacc_proto.master_pb2 import (
    ComputeRequest,
    ComputeResponse,
    DeleteDatasetRequest,
    GetDatasetRequest,
    GetDatasetResponse,
)

MASTER = "/bacc.v1.Master/"
COMPUTE = MASTER + "Compute"
ASK_TIMEOUT = 10.0
INTRODUCTION = 0.05
"""Seconds for which a large job waits to learn whether its master shares memory."""
_KEEPING = Sharing(for_keeping)

_BUFFERED_BYTES = 2**24
Listener = Callable[[int, int], None]
UPLOADED: ContextVar[Listener | None] = ContextVar("uploaded", default=None)
"""Is told how many of a job's bytes have gone out, and of how many."""


class JobCall:
    """One job as frames out and frames in."""

    def __init__(self, function: str, x: Any, options: Mapping[str, Any], interim: bool) -> None:
        self._began = time.monotonic()
        if not isinstance(function, str):
            raise InputError(
                "a job names its function, and code never crosses the network; put the function "
                "on the workers, for example with LocalCluster(functions={'name': f})"
            )
        self._x = x
        dataset = x if isinstance(x, DatasetReference) else None
        tensors = {} if dataset else batch_fields("input", as_input(x))
        checked = Options.of(options)
        if checked.params:
            tensors[PARAMS] = np.frombuffer(encode_params(checked.params), np.uint8)
        self.tensors, self._size = tensors, size_of(tensors)
        self.is_large = self._size >= LEAST_BYTES
        self._options, self.is_done = checked, False
        self._head = ComputeRequest(
            function=function, interim=interim, dataset=dataset, with_item_errors=True
        )

    def route(self, masters: Masters) -> Route:
        ends = time.monotonic() + (self._options.deadline or math.inf)
        return Route(masters, ends, self._size if self.is_large else 0)

    def frames(self, route: Route, tensors: Tensors) -> Iterator[bytes]:
        """Those of a new attempt. Time that has gone into another or into lending is not left."""
        options, self._assembler = self._options, Assembler(ComputeResponse)
        self._assembler.sharing = _KEEPING if route.shares_memory else NO_SHARING
        if options.deadline and (route.has_moved or tensors is not self.tensors):
            options = replace(options, deadline=max(route.ends - time.monotonic(), 1e-3))
        self._head.options.CopyFrom(options_to_message(options))
        frames, size = to_frames(self._head, tensors), size_of(tensors)
        return _telling(frames, size, route, UPLOADED.get()) if size > INLINE_BYTES else frames

    def feed(self, frame: bytes, route: Route) -> Result | None:
        route.master.note_life()
        message = self._assembler.feed(frame)
        if message is None:
            return None
        self.is_done = bool(message.head.report.stop_reason)
        return deliver(result_from_message(message), self._x, self._began)


def _telling(
    frames: Iterator[bytes], total: int, route: Route, listener: Listener | None
) -> Iterator[bytes]:
    """Beyond what buffers hold, a frame goes out only if the master has taken an earlier one."""
    sent, master = 0, route.master
    for frame in frames:
        yield frame
        if (sent := sent + len(frame)) > _BUFFERED_BYTES:
            master.note_life()
        if listener:
            listener(min(sent, total), total)


class BaseClient:
    def __init__(
        self, address: str = DEFAULT_ADDRESS, *, token: str | None = None, tls: Tls | None = None
    ) -> None:
        self.address = check_addresses(address)
        self._access = Access(os.environ.get("BACC_TOKEN") if token is None else token, tls)
        self._masters = Masters(self.address, self._access)


def delete_request(described: bytes) -> bytes:
    info = GetDatasetResponse.FromString(described).status.info
    return DeleteDatasetRequest(name=info.name, generation=info.generation).SerializeToString()


def name_request(name: str) -> bytes:
    return GetDatasetRequest(name=check_name("dataset", name)).SerializeToString()


def query_options(options: Mapping[str, Any]) -> Mapping[str, Any]:
    for name in options:
        check_choice("option for a dataset", name, QueryOptions.__annotations__)
    return options

"""All that the two clients share. They differ only in how they wait."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import grpc
import numpy as np

from bacc._datasets import QueryOptions
from bacc._values import as_input, deliver
from bacc_common.data.checks import check_choice, check_name
from bacc_common.errors import InputError
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.wire.access import Access, Tls
from bacc_common.wire.channels import (
    check_address,
    explain,
)
from bacc_common.wire.frames import PARAMS, Assembler, batch_fields, is_one_frame, to_frames
from bacc_common.wire.messages import options_to_message, result_from_message
from bacc_common.wire.params import encode_params
from bacc_proto.dataset_pb2 import DatasetReference
from bacc_proto.master_pb2 import (
    ComputeRequest,
    ComputeResponse,
    GetDatasetRequest,
)

MASTER = "/bacc.v1.Master/"
COMPUTE = MASTER + "Compute"
ASK_TIMEOUT = 10.0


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
        head = ComputeRequest(
            function=function,
            options=options_to_message(checked),
            interim=interim,
            dataset=dataset,
            with_item_errors=True,
        )
        self.frames, self.is_one_frame = to_frames(head, tensors), is_one_frame(tensors)
        self._assembler = Assembler(ComputeResponse)

    def feed(self, frame: bytes) -> Result | None:
        message = self._assembler.feed(frame)
        if message is None:
            return None
        return deliver(result_from_message(message), self._x, self._began)


class BaseClient:
    def __init__(self, address: str, token: str | None, tls: Tls | None) -> None:
        self.address = check_address(address)
        self._access = Access(os.environ.get("BACC_TOKEN") if token is None else token, tls)
        self._closed = False

    @contextmanager
    def _calling(self) -> Iterator[None]:
        if self._closed:
            raise InputError("this client is closed")
        try:
            yield
        except grpc.RpcError as error:
            raise explain(error, f"the master at {self.address}") from None


def name_request(name: str) -> bytes:
    """A request to get a dataset or to delete it, which are the same on the wire."""
    return GetDatasetRequest(name=check_name("dataset", name)).SerializeToString()


def query_options(options: Mapping[str, Any]) -> Mapping[str, Any]:
    for name in options:
        check_choice("option for a dataset", name, QueryOptions.__annotations__)
    return options

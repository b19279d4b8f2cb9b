"""The `Compute` call that runs a job."""

import math
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bacc._connection.routing import CallRoute, Masters
from bacc._connection.values import deliver
from bacc_common.batch.fields import is_unmixable
from bacc_common.batch.packing import pack_input, tensor_types
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import InputError
from bacc_common.wire.frames import PARAMS, Received, batch_fields, size_of
from bacc_common.wire.messages import options_to_message, result_from_message
from bacc_common.wire.params import encode_params
from bacc_proto.dataset_pb2 import DatasetReference
from bacc_proto.master_pb2 import ComputeRequest, ComputeResponse


class JobCall:
    """The call for one job: it builds the request, and converts the responses to results."""

    def __init__(self, function: str, x: Any, options: Mapping[str, Any], interim: bool) -> None:
        self._began = time.monotonic()
        if not isinstance(function, str):
            raise InputError(
                "a job names its function, and code never crosses the network; put the function "
                "on the workers, for example with LocalCluster(functions={'name': f})"
            )
        self._x = x
        dataset = x if isinstance(x, DatasetReference) else None
        self._head = ComputeRequest(
            function=function,
            interim=interim,
            dataset=dataset,
            with_item_errors=True,
            with_lists=True,
        )
        self.tensors: dict[str, Any] = {}
        self.is_numeric, self.is_done = True, False
        if not dataset:
            batch = pack_input(x)
            self.tensors, self.is_numeric = batch_fields("input", batch), not is_unmixable(batch)
            self._head.tensor_types.update(tensor_types(x))
        self._options = checked = Options.of(options)
        if checked.params:
            self.tensors[PARAMS] = np.frombuffer(encode_params(checked.params), np.uint8)

    def route(self, masters: Masters, *, blocking: bool = True) -> CallRoute:
        """Return a new route among the masters, on which to run the job."""
        return CallRoute(masters, size_of(self.tensors), blocking=blocking)

    async def results(self, route: CallRoute) -> AsyncGenerator[Result, None]:
        """Start the clock of the job's deadline, run it on its route, and yield each result."""
        route.ends = time.monotonic() + (self._options.deadline or math.inf)
        head = partial(self._head_for, route)
        while not self.is_done and route.advance():
            with route.attempt():
                async with aclosing(route.master.link.compute(head, self.tensors, route)) as answer:
                    async for response in answer:
                        result = self.result(response)
                        with route.unwatched():
                            yield result

    async def run(self, route: CallRoute) -> Result:
        """Run the job on its route, and return its last result."""
        return [result async for result in self.results(route)][-1]

    def _head_for(self, route: CallRoute, delayed: bool) -> ComputeRequest:
        """Build the request for a new attempt, with the elapsed time taken off its deadline."""
        options = self._options
        if options.deadline and (delayed or route.has_moved):
            options = replace(options, deadline=max(route.ends - time.monotonic(), 1e-3))
        self._head.options.CopyFrom(options_to_message(options))
        return self._head

    def result(self, response: Received[ComputeResponse]) -> Result:
        """Convert a response to a result, and note whether it is the last."""
        self.is_done = bool(response.head.report.stop_reason)
        return deliver(result_from_message(response), self._x, self.is_numeric, self._began)

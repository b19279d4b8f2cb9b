"""Building the requests that ask a worker to call a function."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.info import AS_SENT, BatchInfo
from bacc_common.wire.frames import PARAMS, Tensors
from bacc_common.wire.params import decode_params, encode_params
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Task
from bacc_master.workers.connection import Connection
from bacc_proto.worker_pb2 import Call, WorkRequest

_QUICK_LOAD = 1.5  # seconds, which fit well into a worker's shortest grace period


class FunctionCall:
    """Builds the `WorkRequest` for each of one job's tasks.

    The client's serialised `params` are passed on as they came, unless `constants` must join them.
    """

    def __init__(
        self,
        call: Call,
        spec: JobSpec,
        info: BatchInfo,
        params: Array | None,
        constants: Mapping[str, Array] | None = None,
    ) -> None:
        if constants:
            given = {} if params is None else decode_params(params.tobytes())
            params = np.frombuffer(encode_params({**given, **constants}), np.uint8)
        if info != AS_SENT:
            call.as_floats, call.whole = info.as_floats, info.whole
            call.largest_integers.update(info.largest)
            call.tensor_types.update(info.tensor_types)
        self._request, self._spec = WorkRequest(call=call), spec
        self._params = {} if params is None else {PARAMS: params}

    def for_task(
        self, task: Task, worker: Connection, inputs: Tensors, **own: Any
    ) -> tuple[WorkRequest, Tensors]:
        """Build the request for a task, with its `own` values for some fields of the `Call`."""
        request, has_strikes = self._request, self._spec.function in worker.record.strikes
        if has_strikes or task.repeat == "late" or any(own.values()):
            request = WorkRequest(call=request.call)
            request.call.MergeFrom(Call(has_strikes=has_strikes, **own))
            # If the function has always been quick, a retry that takes long is not loading a model.
            if task.repeat == "late" and 0 < self._spec.model.longest < _QUICK_LOAD:
                request.call.may_warm_up = False
        return request, {**self._params, **inputs}

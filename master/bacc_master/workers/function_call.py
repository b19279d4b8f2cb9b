"""Building the requests that ask a worker to call a function."""

from collections.abc import Mapping

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.info import AS_SENT, BatchInfo
from bacc_common.wire.frames import PARAMS, Tensors
from bacc_common.wire.params import decode_params, encode_params
from bacc_master.jobs.replies import Work
from bacc_proto.worker_pb2 import Call, ShareReference, WorkRequest


class FunctionCall:
    """Builds the `WorkRequest` for each of one job's tasks.

    The client's serialised `params` are passed on as they came, unless `constants` must join them.
    """

    def __init__(
        self,
        call: Call,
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
        self._request = WorkRequest(call=call)
        self._params = {} if params is None else {PARAMS: params}

    def for_inputs(self, inputs: Tensors, check: str = "") -> tuple[WorkRequest, Tensors]:
        """Build the request for a task on these inputs. `check` is as in `BatchInfo`."""
        request = self._request
        if check:
            request = WorkRequest(call=request.call)
            request.call.check = check
        return request, {**self._params, **inputs}

    def for_share(
        self, work: Work, whole: bool, share: ShareReference, check: str
    ) -> tuple[WorkRequest, Tensors]:
        """Build the request for a task on a dataset's share."""
        own = WorkRequest(call=self._request.call)
        own.call.dataset.CopyFrom(share)
        own.call.check = check
        if not whole:
            [(own.call.start, own.call.stop)] = work.rows
        return own, self._params

"""One step of training, as a job."""

import numpy as np

from bacc_common.data.arrays import Array, first_non_finite
from bacc_common.data.batch import Batch, Fields, fields_of
from bacc_common.errors import FunctionError
from bacc_common.job.base import Job
from bacc_common.job.options import Options
from bacc_common.job.scheduler import Scheduler, policies_for
from bacc_common.job.tasks import Work
from bacc_common.training.code import GradientCode


class GradientJob(Job[Array]):
    """Its result is the gradient of the mean loss, followed by that loss."""

    def __init__(self, code: GradientCode, options: Options, timeout: float) -> None:
        policies = policies_for(code, options, timeout)
        super().__init__(Scheduler(code.workers, policies, options.wait_for))
        self._code = code
        self._replies: dict[int, Array] = {}

    def result(self) -> Array:
        """Decoding and averaging over the blocks are one weighted sum of the replies."""
        self._check_enough(self._code.threshold, self.failures.values())
        survivors = self.progress.survivors
        rows = np.concatenate([self._replies[share] for share in survivors])
        gradient: Array = self._code.weights(survivors).ravel().astype(rows.dtype) @ rows
        return gradient

    def _checked(self, work: Work, reply: Batch) -> Fields:
        if isinstance(reply, dict):
            raise FunctionError("a worker returned named outputs instead of gradients")
        parts = len(self._code.parts(*work.shares))
        if reply.ndim != 2 or len(reply) != parts or reply.dtype.kind != "f":
            raise FunctionError(
                f"a worker returned gradients of shape {reply.shape} for {parts} parts"
            )
        if first_non_finite(reply) is not None:
            raise FunctionError(
                "the loss or its gradient is NaN or infinite; lower the learning rate"
            )
        return fields_of(reply)

    def _keep(self, work: Work, reply: Fields) -> None:
        self._replies[work.shares[0]] = reply[""]

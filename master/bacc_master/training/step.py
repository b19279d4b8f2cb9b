"""Decoding the gradient of one training step from the workers' replies."""

import math

import numpy as np

from bacc_common.batch.arrays import Array, first_non_finite
from bacc_common.batch.fields import Fields
from bacc_common.batch.result import Result
from bacc_common.errors import FunctionError, UnavailableError
from bacc_master.jobs.replies import Decoder, Work
from bacc_master.jobs.share_replies import ShareReplies
from bacc_master.training.gradient_code import GradientCode

_NO_ITEMS = np.zeros(0, bool)


class GradientReplies(ShareReplies):
    """The replies of one training step.

    They decode to the gradient of the mean loss, followed by that loss.
    """

    def __init__(self, code: GradientCode) -> None:
        super().__init__(code, rows=1, count=1)
        self._code = code

    def checked(self, work: Work, reply: Fields) -> Fields:
        assert work.share is not None
        if not isinstance(rows := reply.get(""), np.ndarray):
            raise FunctionError("a worker returned named outputs or a list instead of gradients")
        parts = len(self._code.parts(work.share))
        if rows.ndim != 2 or len(rows) != parts or rows.dtype.kind != "f":
            raise FunctionError(
                f"a worker returned gradients of shape {rows.shape} for {parts} parts"
            )
        if first_non_finite(rows) is not None:
            raise FunctionError(
                "the loss or its gradient is NaN or infinite; lower the learning rate"
            )
        return {"": rows}

    def check(self) -> None:
        if self._code.must_be_exact and self.survivors and not self._code.is_exact(self.survivors):
            raise UnavailableError(
                f"the {len(self.survivors)} of {self._code.workers} workers that replied lack a "
                "part of the batch; with wait_for or a deadline, a step does without it"
            )

    def decoder(self, thorough: bool, earlier: Result | None, last: bool) -> Decoder:
        """Return a decoder that decodes and averages the blocks in one weighted sum."""
        code, survivors = self._code, self.survivors
        replies = [self.whole[share][""] for share in survivors]

        def decoded() -> Result:
            rows = np.concatenate(replies)
            gradient: Array = code.weights(survivors).ravel().astype(rows.dtype) @ rows
            return Result(
                values={"": gradient},
                error_estimate=math.inf,
                responded=tuple(survivors),
                stop_reason=None,
                scheme=code.name,
                workers=code.workers,
                blocks=code.blocks,
                exact=_NO_ITEMS,
                missing=_NO_ITEMS,
            )

        return decoded

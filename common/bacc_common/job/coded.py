"""A batch through a function: check, arrange, encode, decode, restore the order."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bacc_common.data.arrays import Array, first_non_finite
from bacc_common.data.batch import (
    Batch,
    Fields,
    as_reply,
    each,
    fields_of,
    form_of,
    rows_of,
    worst_error,
)
from bacc_common.errors import BaccError, FunctionError
from bacc_common.job.base import Job
from bacc_common.job.decoding import decode
from bacc_common.job.inputs import Coding
from bacc_common.job.options import DEFAULT_TIMEOUT, Options
from bacc_common.job.policy.base import Policy
from bacc_common.job.policy.hedging import MOST_HARMED, harmed
from bacc_common.job.result import Result
from bacc_common.job.scheduler import Scheduler, policies_for
from bacc_common.job.tasks import Work

_LISTED_ITEMS = 20


class CodedJob(Job[Result]):
    """By default it follows the `policies` that its options ask for."""

    def __init__(
        self,
        coding: Coding,
        options: Options,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        patient: bool = False,
        policies: Sequence[Policy] | None = None,
    ) -> None:
        self.coding, self.options, self.scheme = coding, options, coding.scheme
        policies = policies or policies_for(self.scheme, options, timeout, patient=patient)
        super().__init__(Scheduler(self.scheme.workers, policies, options.wait_for))
        self._audit: Fields | None = None
        self._replies: dict[int, Fields] = {}
        self._non_finite: set[int] = set()
        self._undefined: set[int] = set()
        """Blocks with an item at which the function may have no value."""
        self._latest: tuple[list[int], Result] | None = None

    @property
    def has_news(self) -> bool:
        decodable = len(self.progress.survivors) >= self.scheme.threshold
        return decodable and (self._latest is None or self._latest[0] != self.progress.survivors)

    @property
    def must_decode(self) -> bool:
        return self.options.tolerance is not None and not self.progress.reason and self.has_news

    @property
    def result_bytes(self) -> int:
        """The size of the result, once there is a reply to tell it from."""
        return sum(array[:1].nbytes for array in self._typical.values()) * self.coding.count

    def result(self) -> Result:
        """Asking again costs nothing until more replies arrive."""
        progress, failures = self.progress, self._explain_failures()
        if progress.reason is not None:
            if 2 * len(self._non_finite) >= self.scheme.shares > 2:
                # What is left lies near a few anchors only, and would be confidently wrong.
                raise FunctionError(str(self.failures[min(self._non_finite)]))
            self._check_enough(self.scheme.threshold, failures.values())
        if self._latest is None or self._latest[0] != self.progress.survivors:
            self._latest = None  # free the previous values first
            self._latest = self.progress.survivors, self._decode()
        result, tolerance = self._latest[1], self.options.tolerance
        progress.estimate = result.error_estimate
        return replace(
            result,
            stop_reason=progress.reason,
            failures={share: str(failures[share]) for share in sorted(failures)},
            audited_error=self._audited_error(result.values),
            tolerance_met=None if tolerance is None else result.error_estimate <= tolerance,
        )

    @property
    def _typical(self) -> Fields:
        """A reply of the usual form."""
        return self._replies[self.progress.survivors[0]]

    def _decode(self) -> Result:
        replies = {share: self._replies[share] for share in self.progress.survivors}
        result = decode(self.coding, replies, self.options.robust)
        if self._undefined and self._undefined - self.scheme.sources(result.responded).keys():
            unknown = np.where(result.exact, 0.0, math.inf)
            result = replace(result, error_estimate=math.inf, item_errors=unknown)
        return result

    def _checked(self, work: Work, reply: Batch) -> Fields:
        fields: Fields = fields_of(as_reply(reply, self.coding.size_of(work)))
        for array in fields.values():
            if array.dtype.kind != "f" and not self.coding.unchanged:
                raise FunctionError(
                    f"the function returned {array.dtype} values, which look like class labels and "
                    "cannot be interpolated; return floating-point scores and take the argmax of "
                    "the result (FILE.onnx:OUTPUT picks an ONNX model's), or use auto, or else "
                    "uncoded, replication or hedged without fill or robust"
                )
            if (row := first_non_finite(array)) is not None:
                raise self._non_finite_error(work, array, row)
        return fields

    def _non_finite_error(self, work: Work, reply: Array, row: int) -> FunctionError:
        message = "the function returned NaN or infinity"
        position, group = divmod(row, self.coding.grouping.groups)
        if position >= len(work.shares):
            return FunctionError(message)
        share = work.shares[position]
        for block in self.scheme.sources([share]):
            message += f" for item {self.coding.grouping.block_index(block)[group]}"
            if np.isfinite(reply).any():  # more like an item outside the domain than a bad worker
                self._undefined.add(block)
        if self.scheme.encoder[share].min() < 0 and self.scheme.options.degree != 1:
            self._non_finite.add(share)
            message += (
                f"; {self.scheme.name} shares leave the range of the data, so they can leave the "
                "function's domain, which the systematic scheme avoids"
            )
        return FunctionError(message)

    def _keep(self, work: Work, reply: Fields) -> None:
        groups = self.coding.grouping.groups
        for position, share in enumerate(work.shares):
            own = slice(position * groups, (position + 1) * groups)
            self._replies.setdefault(share, rows_of(reply, own))
        if work.audit:
            self._audit = reply

    def _explain_failures(self) -> dict[int, BaccError]:
        """Why each share that met trouble is not among the survivors."""
        progress = self.progress
        failures = {s: error for s, error in self.failures.items() if s not in self._replies}
        for share in self._replies.keys() - set(progress.survivors):
            failures[share] = FunctionError(
                f"the reply has {describe_shapes(self._replies[share])}, "
                f"and most have {describe_shapes(self._typical)}"
            )
        crashed = {share for task in progress.crashed for share in task.work.shares}
        for share, workers in harmed(progress).items():
            given_up = workers >= MOST_HARMED and progress.reason is not None
            if share in self._replies or not (given_up or share in crashed):
                continue
            cause = str(failures.get(share, "the function had not returned when the job ended"))
            for block in self.scheme.sources([share]):
                items = describe_items(self.coding.grouping.block_index(block))
                verdict = f" was given up after {workers} workers" if given_up else ""
                failures[share] = FunctionError(f"the block of {items}{verdict}: {cause}")
        return failures

    def _audited_error(self, values: Batch) -> float | None:
        if self._audit is None or form_of(self._audit) != form_of(fields_of(values)):
            return None
        return worst_error(each(lambda array: array[self.coding.audited], values), self._audit)


def describe_shapes(reply: Fields) -> str:
    return ", ".join(
        f"{name and f'{name!r} of '}{'text of ' * (array.dtype.kind == 'U')}shape {array.shape}"
        for name, array in reply.items()
    )


def describe_items(index: Array) -> str:
    items = np.unique(index).tolist()
    if len(items) <= _LISTED_ITEMS:
        return f"item{'s' * (len(items) > 1)} {', '.join(map(str, items))}"
    if len(set(np.diff(items))) == 1:
        return f"items {items[0]}, {items[1]}, {items[2]}, ..., {items[-1]}"
    return (
        f"items {', '.join(map(str, items[:_LISTED_ITEMS]))} and {len(items) - _LISTED_ITEMS} more"
    )

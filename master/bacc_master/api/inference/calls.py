"""Handling one inference request from admission to outputs, for both gRPC and HTTP."""

import asyncio
import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import Result
from bacc_common.errors import BaccError, DeadlineError, FunctionError, UnavailableError
from bacc_master.api.inference.inputs import Raw
from bacc_master.api.inference.models import Models
from bacc_master.api.inference.outputs import Output, outputs_of
from bacc_master.api.inference.parameters import report
from bacc_master.api.inference.plans import Description, Merged, Plan, check_size, make_plan
from bacc_master.execution.merger import QueueHandle
from bacc_master.execution.request import JobRequest
from bacc_master.execution.runner import Jobs
from bacc_master.metrics import Metrics
from bacc_master.reservations import CountedJob, MasterUsage
from bacc_master.timeouts import within

_INLINE_BYTES = 2**16  # of lists; larger ones are converted in a thread, to delay no other job
_KEPT_PLANS = 256  # for each model
_MAX_KEY_BYTES = 2**12  # of a description whose plan is kept


class Response(NamedTuple):
    """An inference response, except for the model's name and the request's id."""

    version: str
    parameters: dict[str, Any]
    outputs: list[Output]


_Computed = tuple[Fields, dict[str, Any], str, Array | None]
"""The results, the response's parameters, the version, and any errors of the items."""


class Inference:
    """The state that the gRPC service and the HTTP routes share."""

    def __init__(self, models: Models, jobs: Jobs, usage: MasterUsage, metrics: Metrics) -> None:
        self.models, self.jobs, self.limits = models, jobs, usage.limits
        self.count_bytes = metrics.byte_counter("client")
        self.usage, self.metrics = usage, metrics


class InferenceCall(CountedJob):
    """A context manager for one inference request.

    `admit` the request, read its data, and `run` it. Send the response inside the `with` block, so
    that a drain waits for it.
    """

    description: Description
    _plan: Plan
    _stop_reason: str

    def __init__(self, shared: Inference, name: str, version: str, arrived: float) -> None:
        self._shared, self._version, self._arrived = shared, version, arrived
        self._computed: float | None = None
        """When the request's job ended, if it ran as a job of its own and was not merged."""
        try:
            self._model = model = shared.models.find(name, version)
        except BaccError:
            with CountedJob(shared.usage, shared.metrics):
                raise
        super().__init__(shared.usage, shared.metrics, model.group.merges)
        self.function = name

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.outcome = self._stop_reason
            if self._computed:
                self._metrics.stages.add(time.monotonic() - self._computed, "respond")
        super().__exit__(kind, error, traceback)

    async def admit(
        self,
        key: bytes,
        describe: Callable[[], Description],
        raw_sizes: Sequence[int | None],
        message_size: int,
    ) -> None:
        """Check the request and reserve room for its inputs, before their data is read.

        `key` stands for the description, which is built only if its plan is not cached. An input
        with no raw size has its values in the message.
        """
        self._plan = plan = self._model.plans.get(key) or await self._new_plan(key, describe())
        self.description, raw_text, other_text = plan.description, 0, 0
        for tensor, size in zip(plan.description.inputs, raw_sizes, strict=True):
            if size is not None:
                tensor.check_bytes(size)
                raw_text += size if tensor.name in plan.texts else 0
            elif tensor.name in plan.texts:
                other_text = message_size
        footprint = plan.footprint + 2 * (raw_text + other_text)
        check_size(self._shared.limits, footprint)
        self.reserve(footprint)
        self.check_headroom(footprint)

    async def run(self, data: Sequence[Raw]) -> Response:
        """Compute the outputs, from the raw data of each input in turn."""
        plan = self._plan
        is_long = plan.texts and sum(map(len, data)) > _INLINE_BYTES
        columns = await asyncio.to_thread(plan.columns, data) if is_long else plan.columns(data)
        computing = self._compute(columns)
        if (timeout := plan.settings.timeout) is not None:
            left = timeout - (time.monotonic() - self._arrived)
            computing = within(left, computing, f"the request's timeout of {timeout:g} s ran out")
        values, parameters, version, item_errors = await computing
        self._stop_reason, types = parameters["stop_reason"], self._model.output_types
        convert = partial(outputs_of, values, plan.description, types, item_errors)
        for column in values.values():
            if type(column) is PackedList and column.nbytes > _INLINE_BYTES:
                return Response(version, parameters, await asyncio.to_thread(convert))
        return Response(version, parameters, convert())

    async def _new_plan(self, key: bytes, description: Description) -> Plan:
        plan, plans = await make_plan(description, self._model.signature), self._model.plans
        if len(plans) >= _KEPT_PLANS:
            plans.clear()
        if len(key) <= _MAX_KEY_BYTES:
            plans[key] = plan
        return plan

    async def _compute(self, columns: Fields) -> _Computed:
        """Compute a request in the merge queue that similar requests used, or else as a job."""
        earlier, form = self._model, self._plan.form(columns)
        # A rollout may have moved on while the data arrived.
        self._model = self._shared.models.find(self.function, self._version)
        merged = self._plan.merged.get(form)
        if not (merged and self._model is earlier and merged.queue_handle.suits(self._arrived)):
            return await self._job(columns, form)
        answer = await merged.queue_handle.run(merged.fields(columns), self._arrived, self)
        return answer.values, merged.report(answer), earlier.group.version, None

    async def _job(self, columns: Fields, form: Hashable) -> _Computed:
        options, params, _ = self._plan.settings
        is_bare = self._model.takes_bare(columns)
        x = {"": next(iter(columns.values()))} if is_bare else columns
        job = JobRequest(self.function, x, options, params, self._arrived, self)
        handles: list[QueueHandle] = []
        result = await self._shared.jobs.run(job, handles.append)
        if result.missing.any() and options.fill == "none":
            raise _incomplete(result, job.failures)
        if handles:
            self._plan.merged[form] = Merged(handles[0], is_bare)
        else:
            self._computed = time.monotonic()
        return result.values, report(result), result.function_version or "", result.item_errors


def _incomplete(result: Result, failures: Sequence[BaccError]) -> BaccError:
    """Return the error for a result with missing items.

    The protocol has no masks, so a placeholder for a lost item would pass for its result.
    """
    lost = f"{result.missing.sum()} of {len(result.missing)} items have no result"
    if result.stop_reason != "exhausted" or not failures:
        return DeadlineError(
            f"{lost} at the stop ({result.stop_reason}); allow more time, or with a scheme of your "
            "choice, use one that loses none"
        )
    if blamed := [error for error in failures if isinstance(error, FunctionError)]:
        return FunctionError(f"{lost}: {blamed[0]}")
    return UnavailableError(f"{lost}: {failures[0]}")

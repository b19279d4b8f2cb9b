"""One inference request from its admission to its outputs, whichever way it came."""

import asyncio
import time
from collections.abc import Awaitable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bacc_common.data.batch import Batch, Column, Fields, check_names
from bacc_common.data.packed import PackedList
from bacc_common.data.signature import INPUT, OUTPUT
from bacc_common.errors import (
    BaccError,
    DeadlineError,
    FunctionError,
    InputError,
    LimitError,
    UnavailableError,
)
from bacc_common.job.result import Result
from bacc_common.service.limits import Limits, Reservation, Usage
from bacc_common.wire.tensors import DATATYPES, for_wire
from bacc_master.api.counting import CountedJob
from bacc_master.api.inference.inputs import Input
from bacc_master.api.inference.models import Model, Models
from bacc_master.api.inference.outputs import Output, as_elements
from bacc_master.api.inference.parameters import Settings, read_parameters, report
from bacc_master.jobs.request import JobRequest
from bacc_master.jobs.runner import Jobs
from bacc_master.metrics import Metrics

ITEM_ERRORS = "item_errors"

_REMEMBERED_NAMES = 64  # of single inputs, for each model
_INLINE_BYTES = 2**16  # of a list, below which handing it to a thread takes longer than reading it


class TooLargeError(LimitError):
    """Unlike a master that is full, this would refuse the same request again."""


class Request(NamedTuple):
    """All of a request but its tensors' data."""

    id: str
    parameters: Mapping[str, Any]
    inputs: Sequence[Input]
    outputs: Sequence[str]


class Response(NamedTuple):
    head: dict[str, str]
    """The model's name and version, and the request's id."""
    parameters: dict[str, bool | float | str]
    outputs: list[Output]


class Inference:
    """What the gRPC service and the HTTP routes share."""

    def __init__(self, models: Models, jobs: Jobs, usage: Usage, metrics: Metrics) -> None:
        self.models, self.jobs, self.limits = models, jobs, usage.limits
        self.count_bytes = metrics.byte_counter("client")
        self.usage, self.metrics = usage, metrics


class InferenceCall(CountedJob):
    """One inference request, as a context. Call `admit`, fill the inputs, and then `run`.

    Send the response inside the block, so that a drain waits for it.
    """

    _request: Request
    _settings: Settings

    def __init__(self, shared: Inference, name: str, version: str) -> None:
        merges = shared.models.merges(name)
        super().__init__(shared.metrics, Reservation(shared.usage), merges)
        self._shared, self._name, self._version = shared, name, version
        self._arrived = self._computed = time.monotonic()
        self._stop_reason = ""
        if merges:
            self.function = name

    def __enter__(self) -> Self:
        super().__enter__()
        try:
            self._model = self._shared.models.find(self._name, self._version)
        except BaccError as error:
            self.__exit__(None, error, None)
            raise
        self.function = self._name
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self._metrics.stages.add(time.monotonic() - self._computed, "respond")
            self.outcome = self._stop_reason
        self.reservation.release()
        super().__exit__(kind, error, traceback)

    async def admit(self, request: Request) -> None:
        """Refuse what can be refused, and then reserve room for the inputs."""
        _check_tensors(request, self._model)
        self._request, self._settings = request, await read_parameters(request.parameters)
        size = sum([tensor.footprint for tensor in request.inputs])
        check_size(self._shared.limits, size, "the input's size in bytes is")
        self.reservation.reserve(size)
        self.reservation.leave_room(size)

    async def run(self) -> Response:
        columns = {tensor.name: await tensor.column() for tensor in self._request.inputs}
        # A rollout may have moved on while the data arrived.
        model = self._model = self._shared.models.find(self._name, self._version)
        if (timeout := self._settings.timeout) is None:
            result = await self._compute_any_form(columns)
        else:
            try:
                async with asyncio.timeout(timeout - (time.monotonic() - self._arrived)):
                    result = await self._compute_any_form(columns)
            except TimeoutError:
                raise DeadlineError(f"the request's timeout of {timeout:g} s ran out") from None
        self._computed, self._stop_reason = time.monotonic(), str(result.stop_reason)
        head = {"model_name": self._name}
        if result.function_version:
            head["model_version"] = result.function_version
        if self._request.id:
            head["id"] = self._request.id
        return Response(head, report(result), await _outputs(result, model, self._request.outputs))

    def _compute_any_form(self, columns: Fields) -> Awaitable[Result]:
        """Give the function an array or a dict, whichever it is known to take."""
        model = self._model
        if len(columns) > 1:
            return self._compute(columns)
        [(name, column)] = columns.items()
        if name == INPUT or model.signature:
            return self._compute(column)
        if model.example:
            takes_array: bool | None = [spec.name for spec in model.example.inputs] == [INPUT]
        elif (takes_array := model.takes_array.get(name)) is None:
            return self._find_form(name, column)
        return self._compute(column if takes_array else columns)

    async def _find_form(self, name: str, column: Column) -> Result:
        """Try a single input both ways, and remember the way that works.

        Numbers go as a dict first, because released programs count on that. The content type `np`
        says that an array is meant.
        """
        is_np = self._request.parameters.get("content_type") == "np"
        array_first, errors = is_np or not isinstance(column, np.ndarray), {}
        for as_array in array_first, not array_first:
            try:
                result = await self._compute(column if as_array else {name: column})
            except FunctionError as error:
                errors[as_array] = str(error)
                continue
            if len(learned := self._model.takes_array) < _REMEMBERED_NAMES:
                learned.setdefault(name, as_array)
            return result
        also = "" if errors[True] == errors[False] else f"; and in a dict: {errors[False]:.500}"
        raise FunctionError(f"{errors[True]}{also}")

    async def _compute(self, x: Batch) -> Result:
        options, params, _ = self._settings
        job = JobRequest(self._name, x, options, params, self._arrived, self.reservation, True)
        result = await self._shared.jobs.run(job)
        if np.count_nonzero(result.missing) and options.fill == "none":
            raise _incomplete(result, job.failures)
        return result


def check_size(limits: Limits, size: int, what: str) -> None:
    try:
        limits.check("max_job_bytes", size, what)
    except LimitError as error:
        raise TooLargeError(str(error)) from None


def _check_tensors(request: Request, model: Model) -> None:
    if not request.inputs:
        raise InputError("the request has no inputs")
    inputs = {tensor.name: tensor for tensor in request.inputs}
    check_names(inputs, "input")
    if len(inputs) < len(request.inputs) or len(set(request.outputs)) < len(request.outputs):
        raise InputError("the request names an input or an output twice")
    if model.signature:
        model.signature.check_input_names(inputs)
        for spec in model.signature.inputs:
            spec.check_shape(inputs[spec.name].shape)
        _check_outputs(request.outputs, [spec.name for spec in model.signature.outputs])
    elif single := [tensor.what for tensor in request.inputs if not tensor.shape]:
        raise InputError(f"{single[0]} has no axes; it needs one for the items")


def _check_outputs(wanted: Sequence[str], known: Collection[str]) -> None:
    for name in wanted:
        if name not in known and name != ITEM_ERRORS:
            raise InputError(f"the model has no output {name!r:.100}; it has: {', '.join(known)}")


async def _outputs(result: Result, model: Model, wanted: Sequence[str]) -> list[Output]:
    declared = {s.name: s.datatype for s in model.signature.outputs} if model.signature else {}
    values = result.values
    own = values if isinstance(values, dict) else {next(iter(declared), OUTPUT): values}
    _check_outputs(wanted, own)
    outputs = []
    for name in wanted or own:
        column = own.get(name, result.item_errors)
        if isinstance(column, PackedList):
            is_small = column.nbytes <= _INLINE_BYTES
            array = (
                as_elements(column) if is_small else await asyncio.to_thread(as_elements, column)
            )
            outputs.append(Output(name, array, column.nbytes))
            continue
        if declared.get(name) in DATATYPES:  # jobs widen narrow floats
            column = column.astype(DATATYPES[declared[name]], copy=False)
        outputs.append(Output(name, array := for_wire(column), array.nbytes))
    return outputs


def _incomplete(result: Result, failures: Sequence[BaccError]) -> BaccError:
    """The protocol has no masks, so a stand-in for a lost item would pass for its result."""
    lost = f"{result.missing.sum()} of {len(result.missing)} items have no result"
    if result.stop_reason != "exhausted" or not failures:
        return DeadlineError(
            f"{lost} at the stop ({result.stop_reason}); allow more time, or with a scheme of your "
            "choice, use one that loses none"
        )
    if blamed := [error for error in failures if isinstance(error, FunctionError)]:
        return FunctionError(f"{lost}: {blamed[0]}")
    return UnavailableError(f"{lost}: {failures[0]}")

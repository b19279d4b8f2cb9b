"""One inference request from its admission to its outputs, whichever way it came."""

import asyncio
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from bacc_common.data.batch import Batch, check_names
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
from bacc_master.api.counting import Labels, counted_job
from bacc_master.api.inference.models import INPUT, OUTPUT, Model, Models
from bacc_master.api.inference.parameters import Settings, read_parameters, report
from bacc_master.api.inference.protocol_tensors import Input, Output
from bacc_master.jobs.request import JobRequest
from bacc_master.jobs.runner import Jobs
from bacc_master.metrics import Metrics

ITEM_ERRORS = "item_errors"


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
        self._usage, self._metrics = usage, metrics

    @contextmanager
    def call(self, name: str, version: str) -> Iterator["InferenceCall"]:
        """A job in flight. Send the response inside the block, so that a drain waits for it."""
        with (
            Reservation(self._usage) as reservation,
            counted_job(self._metrics, reservation) as labels,
        ):
            call = InferenceCall(self, name, version, reservation, labels)
            yield call
            self._metrics.note(self._metrics.stages, time.monotonic() - call.computed, "respond")
            labels.outcome = call.stop_reason


class InferenceCall:
    """One inference request. Call `admit`, fill the inputs, and then `run`."""

    _request: Request
    _settings: Settings

    def __init__(
        self, shared: Inference, name: str, version: str, reservation: Reservation, labels: Labels
    ) -> None:
        self._arrived = self.computed = time.monotonic()
        self.reservation, self.stop_reason = reservation, ""
        self._shared, self._version = shared, version
        self._model = shared.models.find(name, version)
        labels.function = name

    async def admit(self, request: Request) -> None:
        """Refuse what can be refused, and then make room for the inputs."""
        _check_tensors(request, self._model)
        self._request, self._settings = request, await read_parameters(request.parameters)
        size = sum(tensor.incoming.footprint for tensor in request.inputs)
        check_size(self._shared.limits, size, "the input's size in bytes is")
        self.reservation.reserve(size)
        self.reservation.leave_room(size)
        for tensor in request.inputs:
            tensor.incoming.allocate()

    async def run(self) -> Response:
        # A rollout may have moved on while the data arrived.
        model = self._shared.models.find(self._model.name, self._version)
        result = await self._compute(model)
        self.computed, self.stop_reason = time.monotonic(), str(result.stop_reason)
        head = {
            "model_name": model.name,
            "model_version": result.function_version or "",
            "id": self._request.id,
        }
        outputs = _outputs(result, model, self._request.outputs)
        return Response({k: v for k, v in head.items() if v}, report(result), outputs)

    async def _compute(self, model: Model) -> Result:
        options, params, timeout = self._settings
        arrays = {tensor.name: tensor.incoming.array() for tensor in self._request.inputs}
        plain = len(arrays) == 1 and (INPUT in arrays or model.signature is not None)
        x: Batch = next(iter(arrays.values())) if plain else arrays
        job = JobRequest(model.name, x, options, params, self._arrived, self.reservation)
        try:
            async with asyncio.timeout(timeout and timeout - (time.monotonic() - self._arrived)):
                result = await self._shared.jobs.run(job)
        except TimeoutError:
            raise DeadlineError(f"the request's timeout of {timeout:g} s ran out") from None
        except FunctionError as error:
            if plain or len(arrays) > 1:
                raise
            raise FunctionError(
                f"{error} (it got a dict; for an array, call the input {INPUT!r})"
            ) from None
        if result.missing.any() and options.fill == "none":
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


def _check_outputs(wanted: Sequence[str], known: Sequence[str]) -> None:
    for name in wanted:
        if name not in known and name != ITEM_ERRORS:
            raise InputError(f"the model has no output {name!r:.100}; it has: {', '.join(known)}")


def _outputs(result: Result, model: Model, wanted: Sequence[str]) -> list[Output]:
    declared = {s.name: s.datatype for s in model.signature.outputs} if model.signature else {}
    values = result.values
    own = values if isinstance(values, dict) else {next(iter(declared), OUTPUT): values}
    _check_outputs(wanted, [*own])
    outputs = []
    for name in wanted or own:
        array = own.get(name, result.item_errors)
        if declared.get(name) in DATATYPES:  # jobs widen narrow floats
            array = array.astype(DATATYPES[declared[name]], copy=False)
        outputs.append(Output(name, for_wire(array)))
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

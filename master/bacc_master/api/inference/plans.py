"""Plans: checked request descriptions, which are cached.

A description is all of a request but its id and its data. Request after request has the same
description, so it is checked once, and the plan is kept with the request's merge queue.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bacc_common.batch.fields import Fields, check_names
from bacc_common.batch.signature import Signature
from bacc_common.errors import InputError, LimitError, OversizedError
from bacc_common.service.limits import Limits
from bacc_master.api.inference.inputs import Input, Raw, TextInput
from bacc_master.api.inference.parameters import Settings, read_parameters, report
from bacc_master.execution.merger import QueueHandle
from bacc_master.jobs.merged import list_form
from bacc_master.scheduler.requests import Answer

ITEM_ERRORS = "item_errors"


class TooLargeError(OversizedError):
    """Raised when a request's own input is over a limit, which HTTP answers with 413."""


class Description(NamedTuple):
    """A request without its id and its data."""

    parameters: Mapping[str, Any]
    inputs: Sequence[Input]
    outputs: Sequence[str]
    binary_outputs: Mapping[str, bool] = {}
    """Over HTTP, whether each requested output is wanted as raw bytes."""
    binary_by_default: bool = False


@dataclass(frozen=True, slots=True)
class Merged:
    """How a plan's requests enter their merge queue, as found by the first of them."""

    queue_handle: QueueHandle
    as_array: bool
    """Whether the request's single input went by itself, and not in a dict."""
    _reports: dict[Hashable, dict[str, Any]] = field(default_factory=dict)

    def fields(self, columns: Fields) -> Fields:
        return {"": columns.popitem()[1]} if self.as_array else columns

    def report(self, answer: Answer) -> dict[str, Any]:
        """Return the parameters of the response for an answer."""
        if (parameters := self._reports.get(kind := (answer.call_rows, answer.repeat))) is None:
            parameters = self._reports[kind] = report(self.queue_handle.result(answer, 0.0))
        return parameters


@dataclass(frozen=True, slots=True)
class Plan:
    """A description that has passed all checks, for one model."""

    description: Description
    settings: Settings
    footprint: int
    """The bytes of memory that the inputs take, not counting their text."""
    texts: list[str]
    """The names of the BYTES inputs."""
    merged: dict[Hashable, Merged] = field(default_factory=dict)
    """The way into the merge queue for each `form` of columns that has been merged so far."""

    def columns(self, data: Sequence[Raw]) -> Fields:
        """Decode the raw data of each input in turn, and return the columns by name."""
        columns = {}
        for number, tensor in enumerate(self.description.inputs):
            columns[tensor.name] = tensor.column(data[number])
        return columns

    def form(self, columns: Fields) -> Hashable:
        """Return the form of the text columns, which with the description selects a merge queue."""
        return tuple([list_form(columns[name]) for name in self.texts]) if self.texts else None


async def make_plan(description: Description, signature: Signature | None) -> Plan:
    """Check a description and build its plan, refusing what can be refused without the data."""
    _check_tensors(description, signature)
    settings = await read_parameters(description.parameters)
    footprint = sum(tensor.footprint for tensor in description.inputs)
    texts = [tensor.name for tensor in description.inputs if isinstance(tensor, TextInput)]
    return Plan(description, settings, footprint, texts)


def check_size(limits: Limits, size: int, what: str = "the input's size in bytes is") -> None:
    try:
        limits.check("max_job_bytes", size, what)
    except LimitError as error:
        raise TooLargeError(str(error)) from None


def check_outputs(wanted: Sequence[str], known: Collection[str]) -> None:
    for name in wanted:
        if name not in known and name != ITEM_ERRORS:
            raise InputError(f"the model has no output {name!r:.100}; it has: {', '.join(known)}")


def _check_tensors(request: Description, signature: Signature | None) -> None:
    if not request.inputs:
        raise InputError("the request has no inputs")
    inputs = {tensor.name: tensor for tensor in request.inputs}
    check_names(inputs, "input")
    if len(inputs) < len(request.inputs) or len(set(request.outputs)) < len(request.outputs):
        raise InputError("the request names an input or an output twice")
    if signature:
        signature.check_input_names(inputs)
        for spec in signature.inputs:
            spec.check_shape(inputs[spec.name].shape)
        check_outputs(request.outputs, [spec.name for spec in signature.outputs])
    elif single := [tensor.what for tensor in request.inputs if not tensor.shape]:
        raise InputError(f"{single[0]} has no axes; it needs one for the items")

"""Options and results as protobuf messages, and back."""

import math
from typing import Any, cast

import numpy as np
from google.protobuf.duration_pb2 import Duration

from bacc_common import __version__
from bacc_common.batch.fields import count_items
from bacc_common.batch.result import AUTO, Result, StopReason
from bacc_common.codes.options import OPTIONS, Options
from bacc_common.wire.frames import Received, batch_fields
from bacc_common.wire.params import params_from_struct
from bacc_common.wire.peers import check_version
from bacc_proto import master_pb2

_DURATIONS = ("deadline", "hedge_after")
_DEFAULTS = Options()
_EXACT, _MISSING = 1, 2


def options_to_message(options: Options) -> master_pb2.Options:
    """Convert all options but `params`, which travel as a tensor."""
    settings: dict[str, Any] = {}
    for name in OPTIONS:
        value = getattr(options, name)
        if name != "params" and value != getattr(_DEFAULTS, name):
            settings[name] = _duration(value) if name in _DURATIONS else value
    if options.asks_for_coding:  # which it may do by options that have their default values
        settings["arrange"] = options.arrange
    return master_pb2.Options(**settings)


def options_from_message(message: master_pb2.Options) -> Options:
    settings = {field.name: value for field, value in message.ListFields()}
    for name in settings.keys() & _DURATIONS:
        settings[name] = _seconds(settings[name])
    if "params" in settings:
        settings["params"] = params_from_struct(message.params)
    return Options.of(settings)


def stop_reason_to_message(reason: StopReason | None) -> str:
    return f"STOP_REASON_{(reason or 'unspecified').upper()}"


def stop_reason_from_message(number: int) -> StopReason | None:
    name = master_pb2.StopReason.Name(number).removeprefix("STOP_REASON_").lower()
    return cast(StopReason, name) if number else None


def result_to_message(
    result: Result, with_item_errors: bool
) -> tuple[master_pb2.Report, dict[str, Any]]:
    """Convert a result to its report, and the tensors that go with it by field name.

    Item errors are sent only on request, because a client that does not know that tensor could not
    place its chunks.
    """
    report = master_pb2.Report(
        stop_reason=stop_reason_to_message(result.stop_reason),
        responded=result.responded,
        error_estimate=result.error_estimate if math.isfinite(result.error_estimate) else None,
        audited_error=result.audited_error,
        latency=_duration(result.latency),
        scheme=result.scheme,
        workers=result.workers,
        blocks=result.blocks,
        worker_names=result.worker_names,
        failures=result.failures,
        suspects=result.suspects,
        function_version=result.function_version,
        explanation=result.explanation,
        bacc_version=__version__,
    )
    if result.tolerance_met is not None:
        report.tolerance_met = result.tolerance_met
    tensors = batch_fields("output", result.values)
    if result.exact.any() or result.missing.any() or result.scheme == AUTO:
        tensors["item_states"] = result.exact * np.uint8(_EXACT) + result.missing * np.uint8(
            _MISSING
        )
    if with_item_errors and result.item_errors.any():
        tensors["item_errors"] = result.item_errors
    return report, tensors


def result_from_message(response: Received[master_pb2.ComputeResponse]) -> Result:
    report, values = response.head.report, response.batch("output")
    check_version("the master", report.bacc_version)
    if (states := response.tensors.get("item_states")) is None:
        states = np.zeros(count_items(values), np.uint8)
    if (item_errors := response.tensors.get("item_errors")) is None:
        item_errors = np.zeros(len(states))
    return Result(
        values=values,
        item_errors=item_errors,
        error_estimate=report.error_estimate if report.HasField("error_estimate") else math.inf,
        responded=tuple(report.responded),
        stop_reason=stop_reason_from_message(report.stop_reason),
        latency=_seconds(report.latency),
        scheme=report.scheme,
        workers=report.workers,
        blocks=report.blocks,
        exact=states == _EXACT,
        missing=states == _MISSING,
        audited_error=report.audited_error if report.HasField("audited_error") else None,
        tolerance_met=report.tolerance_met if report.HasField("tolerance_met") else None,
        failures=dict(sorted(report.failures.items())),
        suspects=tuple(report.suspects),
        worker_names=tuple(report.worker_names),
        function_version=report.function_version or None,
        explanation=report.explanation,
    )


def _duration(seconds: float) -> Duration:
    whole, nanos = divmod(math.ceil(seconds * 1e9), 10**9)
    return Duration(seconds=whole, nanos=nanos)


def _seconds(duration: Duration) -> float:
    return duration.seconds + duration.nanos / 1e9

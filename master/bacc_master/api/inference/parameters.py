"""Converting a request's parameters to job options, and a result to response parameters."""

import asyncio
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_amount, check_choice
from bacc_common.batch.result import AUTO, Result
from bacc_common.codes.options import OPTIONS, Options
from bacc_common.errors import InputError
from bacc_common.wire.params import encode_params

MAX_DESCRIPTION_BYTES = 2**20
"""The size limit for everything in a request but its tensor data, as that is parsed in one go."""

_MAX_PARAMS_BYTES = 2**17  # Python encodes them value by value
_WORDS = {option.name for option in fields(Options) if option.type is str}
# Standard clients may send these, and no answer depends on them.
_HINTS = ("binary_data_output", "content_type", "priority", "triton_enable_empty_final_response")
_TENSOR_PARAMETERS = ("binary_data", "binary_data_size", "content_type")


class Settings(NamedTuple):
    """What a request's parameters ask for: job options, function parameters and a timeout."""

    options: Options
    typed_params: Array | None
    timeout: float | None
    """The seconds after which the caller wants an error rather than an approximation."""


async def read_parameters(parameters: Mapping[str, Any]) -> Settings:
    given: dict[str, Any] = {"scheme": AUTO}
    for name, value in parameters.items():
        if name not in _HINTS and value is not None:
            check_choice("parameter", name, [*OPTIONS, "timeout"])
            if name != "params" and isinstance(value, list | dict):
                raise InputError(f"the parameter {name} must be a number or text")
            given[name] = value if name in _WORDS or name == "params" else _number(value)
    microseconds, params = given.pop("timeout", 0), given.pop("params", None)
    seconds = microseconds / 1e6 if type(microseconds) is int else microseconds
    timeout = check_amount("timeout", seconds) if microseconds else None
    options = Options.of(given)
    typed = None if params is None else await asyncio.to_thread(_typed_params, params)
    return Settings(options, typed, timeout)


def check_tensor_parameters(name: str, parameters: Mapping[str, Any]) -> None:
    """Refuse a tensor's parameters if they belong to an extension that bacc lacks.

    Ignoring a parameter such as `classification` would give an answer with another meaning.
    """
    for key in parameters:
        if key not in _TENSOR_PARAMETERS:
            raise InputError(
                f"the tensor {name!r:.100} has the parameter {key!r:.100}, which belongs to an "
                "extension that bacc lacks; leave it out"
            )


def report(result: Result) -> dict[str, bool | float | str]:
    known = {
        "stop_reason": result.stop_reason,
        "exact": bool(result.exact.all()),
        "error_estimate": _if_finite(result.error_estimate),
        "audited_error": _if_finite(result.audited_error),
        "tolerance_met": None if result.tolerance_met is None else bool(result.tolerance_met),
        "explanation": result.explanation or None,
    }
    return {name: value for name, value in known.items() if value is not None}


def _if_finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _number(value: Any) -> Any:
    """Convert a parameter to a number if it is one, even in text.

    KServe's gRPC client can send a real number only as text.
    """
    if isinstance(value, str | int) and not isinstance(value, bool):
        with suppress(ValueError):
            value = float(str(value))  # which makes infinity of an integer that would overflow
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _typed_params(params: Any) -> Array:
    """Encode the function's own parameters for the workers.

    The protocol's parameters are flat, so these may come as JSON text.
    """
    text = params if isinstance(params, str) else json.dumps(params, separators=(",", ":"))
    if len(text) > _MAX_PARAMS_BYTES:
        raise InputError(
            f"params has {len(text)} bytes, and may have {_MAX_PARAMS_BYTES}; "
            "bacc's own client sends larger ones"
        )
    try:
        params = json.loads(text)
    except ValueError as error:
        raise InputError(f"params is not valid JSON: {error}") from None
    except RecursionError:
        raise InputError("params is nested too deeply") from None
    if not isinstance(params, dict):
        raise InputError('params must be a JSON object, as in {"exponent": 3}')
    return np.frombuffer(encode_params(params), np.uint8)

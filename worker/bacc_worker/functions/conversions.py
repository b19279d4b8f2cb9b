"""Calling a function on its input as it was sent, and on conversions of it only if that fails.

So a conversion can turn an error into an answer, but never one answer into another. Nothing is
remembered between calls, so no request affects the next.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bacc_common.batch.arrays import check_unrounded, largest_integer
from bacc_common.batch.conversion import snapshot
from bacc_common.batch.fields import Fields, bare_or_dict, called
from bacc_common.batch.values import as_torch_tensor
from bacc_common.errors import describe
from bacc_worker.functions.refusals import Refusal

_WRONG_CONTAINER = TypeError, AttributeError
_WRONG_TYPE = *_WRONG_CONTAINER, RuntimeError, ValueError
_MOST_NOTES = 2


class Attempt(NamedTuple):
    """One way to call a function."""

    call: Callable[[bool], Any]
    """The call. It is given True if it must leave the arguments intact for another attempt."""
    after: tuple[type[Exception], ...] = (Exception,)
    """The errors of the first attempt that make this one worth trying."""


def first_answer(attempts: Sequence[Attempt]) -> Any:
    """Return the answer of the first attempt that gives one, or raise the first attempt's error."""
    first, *others = attempts
    try:
        return first.call(bool(others))
    except Exception as error:
        raised = dict.fromkeys([describe(error)])
        for attempt in others:
            try:
                if isinstance(error, attempt.after):
                    return attempt.call(attempt is not others[-1])
            except Exception as other:
                raised[str(other) if isinstance(other, Refusal) else describe(other)] = None
        for other_text in [*raised][1 : 1 + _MOST_NOTES]:
            error.add_note(f"on converted input, {other_text:.300}")
        raise


def call_plain(
    target: Callable[..., Any],
    x: Fields,
    params: Mapping[str, Any],
    tensor_types: Mapping[str, str],
) -> Any:
    """Call a plain function. If it fails, try arrays for tensors or the reverse, and floats."""
    arrays = {name: own for name, own in x.items() if type(own) is np.ndarray}
    integers = [name for name, array in arrays.items() if array.dtype.kind in "biu"]

    def call(tensors: Mapping[str, str], floated: Sequence[str], must_copy: bool) -> Any:
        fields, keywords = {**x}, {**params}
        if must_copy:
            fields, keywords = snapshot(fields), snapshot(keywords)
        for name in floated:
            largest = largest_integer(fields[name])
            check_unrounded(largest, "float64", called("input", name), Refusal)
            fields[name] = fields[name].astype(np.float64)
        for name in tensors.keys() & arrays:
            fields[name] = as_torch_tensor(fields[name], "" if name in floated else tensors[name])
        return target(bare_or_dict(fields), **keywords)

    sent = tensor_types if "torch" in sys.modules else {}
    containers: list[tuple[Mapping[str, str], tuple[type[Exception], ...]]] = [(sent, _WRONG_TYPE)]
    if sent:
        containers.append(({}, _WRONG_TYPE))
    if "torch" in sys.modules and arrays.keys() - sent.keys():
        containers.append(({**dict.fromkeys(arrays, ""), **sent}, _WRONG_CONTAINER))
    return first_answer(
        [
            Attempt(partial(call, tensors, floated), after)
            for floated in ([], integers)[: 1 + bool(integers)]
            for tensors, after in containers
        ]
    )

"""Audits, which check a result against a sample of its items that were computed again uncoded."""

import math
from dataclasses import replace

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.comparing import ROUNDING, differing, worst_error
from bacc_common.batch.fields import IF_ITEMS_INTERACT, Fields, form_of, rows_of
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import Result
from bacc_common.batch.stacking import list_names, stacked_as_numpy

_ESTIMATE_MARGIN = 10  # on the estimate of a result that is exact but for a scheme's rounding


def audited(result: Result, sample: Array, truth: Fields) -> Result:
    """Return the result with its error measured on a `sample`, whose true values are `truth`.

    If items that were claimed to be exact differ from the truth, the claim is withdrawn.
    """
    values, truth = rows_of(result.values, sample), dict(truth)
    for name in list_names(truth):
        if not isinstance(values.get(name), PackedList):
            [truth[name]] = stacked_as_numpy([truth[name]]) or [truth[name]]
    if form_of(truth) != form_of(values):
        return not_exact(result, "the audit's results have another shape than the job's")
    result = replace(result, audited_error=worst_error(values, truth))
    if not (claimed := result.exact[sample]).any():
        return result
    rounding = ROUNDING + (_ESTIMATE_MARGIN * result.error_estimate if result.exact.all() else 0)
    if wrong := int((differing(values, truth, rounding) & claimed).sum()):
        return not_exact(result, f"{wrong} of {claimed.sum()} audited items came out differently")
    return result


def not_exact(result: Result, evidence: str) -> Result:
    """Withdraw a result's claim that items are exact, and mark all its errors as unknown."""
    if not result.exact.any():
        return result
    return replace(
        result,
        exact=np.zeros_like(result.exact),
        item_errors=np.full(len(result.exact), math.inf),
        error_estimate=math.inf,
        explanation=f"not exact: {evidence}; {IF_ITEMS_INTERACT}",
    )

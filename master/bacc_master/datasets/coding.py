"""What a job needs in order to decode a function's replies on a dataset."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bacc_common.coding.grouping import Grouping
from bacc_common.data.arrays import Array, missing_value
from bacc_common.data.batch import each
from bacc_common.errors import InputError
from bacc_common.job.inputs import Coding
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.schemes import make_scheme
from bacc_common.wire import datasets
from bacc_master.datasets.snapshots import Snapshot

_DEFAULTS = Options()
_FIXED = ("scheme", "blocks", "arrange", "points", "fill", "hedge_after", "audit")


async def coding_of(
    data: Snapshot, options: Options, transposed: bool, affine: bool
) -> tuple[Coding, Array]:
    """Return the `Coding` that decodes a job on a dataset, and the numbers of the removed items."""
    info, inputs = data.info, datasets.inputs_of(data.info, transposed)
    for name in _FIXED:
        value = getattr(options, name)
        if value not in (getattr(_DEFAULTS, name), getattr(info, name, None)):
            raise InputError(f"{name} does not apply to a job on a dataset")
    if not inputs:
        raise InputError(f"the dataset {info.name} was put without transpose=True")
    degree = options.degree if info.scheme == "parity" else None
    own = replace(options, scheme=info.scheme, blocks=info.blocks, points=info.points)
    scheme = make_scheme(replace(own, degree=degree), info.shares, info.blocks, affine=affine)
    # Another release may well choose other parities.
    scheme = scheme.with_encoder(await data.array(datasets.ENCODER))
    dtype, shape = data.forms[next(iter(inputs.values()))]
    items = np.empty((shape[0], 0), dtype if dtype.kind == "f" else np.float64)
    order = await data.array(datasets.ORDER) if datasets.ORDER in data.forms else None
    grouping = Grouping(items, info.blocks, order, await _sample(data, transposed))
    grouping.offset_ratio = info.offset_ratio
    coding = Coding(scheme, grouping, options, dict(info.largest_integers))
    coding.rounded = data.rounded
    if scheme.options.degree and datasets.has_history(info) and not transposed:
        norms = {name: await data.array(datasets.NORMS + name) for name in inputs}
        coding.norms = {name: grouping.by_item(own) for name, own in norms.items()}
    removed = await data.array(datasets.REMOVED)
    return coding, removed if order is None else order[removed]


def without_removed(result: Result, removed: Array) -> Result:
    """Return a result with the removed items marked as missing."""
    if not len(removed):
        return result
    gone = np.zeros(len(result.exact), bool)
    gone[removed] = True

    def blanked(column: Any) -> Any:
        column = column if column.flags.writeable and result.stop_reason else column.copy()
        column[gone] = missing_value(column.dtype)
        return column

    return replace(
        result,
        values=each(blanked, result.values),
        exact=result.exact & ~gone,
        missing=result.missing | gone,
        item_errors=np.where(gone, math.inf, result.item_errors),
    )


async def _sample(data: Snapshot, transposed: bool) -> tuple[Array, Array]:
    """Return the sample of groups on which errors are estimated, or a placeholder if none applies.

    The put took the sample from its rows. It does not describe the transpose, and says too little
    once most items have been appended later.
    """
    count = datasets.count_of(data.info)
    at_first = (await data.array(datasets.HISTORY))[1, 2] if data.info.edition else count
    if transposed or count > 2 * at_first:
        return np.zeros(1, np.intp), np.zeros((1, data.info.blocks, 1))
    return await data.array(datasets.SAMPLE_GROUPS), await data.array(datasets.SAMPLE)

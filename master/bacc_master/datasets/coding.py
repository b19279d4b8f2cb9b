"""What a job needs in order to decode a function's replies on a dataset."""

import math
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bacc_common.batch.arrays import missing_value
from bacc_common.batch.fields import each
from bacc_common.batch.result import Result
from bacc_common.codes.arrange import some_columns
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.options import Options
from bacc_common.codes.sample import sample_items, sample_size
from bacc_common.codes.schemes import make_scheme
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.jobs.inputs import Coding
from bacc_master.storage.database import Transaction
from bacc_master.storage.versions import Version

_DEFAULTS = Options()
_FIXED = ("scheme", "blocks", "arrange", "points", "fill", "hedge_after", "audit")
_SAMPLE_COLUMNS = _SAMPLE_GROUPS = 64
_SAMPLE_VALUES = 2**22  # that are read for it

_groupings: WeakKeyDictionary[Version, dict[bool, Grouping]] = WeakKeyDictionary()


async def coding_of(data: Snapshot, options: Options, transposed: bool, affine: bool) -> Coding:
    """Return the `Coding` that decodes a job on a dataset."""
    version, info = data.version, data.info
    for name in _FIXED:
        value = getattr(options, name)
        if value not in (getattr(_DEFAULTS, name), getattr(info, name, None)):
            raise InputError(f"{name} does not apply to a job on a dataset")
    if not (inputs := datasets.inputs_of(info, transposed)):
        raise InputError(f"the dataset {info.name} was put without transpose=True")
    degree = options.degree if info.scheme == "parity" else None
    own = replace(options, scheme=info.scheme, blocks=info.blocks, points=info.points)
    scheme = make_scheme(replace(own, degree=degree), info.shares, info.blocks, affine=affine)
    scheme = scheme.with_encoder(version.encoder)  # another release may well choose other parities
    if transposed not in (known := _groupings.setdefault(version, {})):
        known[transposed] = await _grouping(data, [*inputs.values()])
    grouping = known[transposed]
    coding = Coding(scheme, grouping, options, dict(info.largest_integers))
    if scheme.options.degree and not transposed:
        norms = await data.norms(inputs)
        if len(version.removed):  # a removed item's stand-in is what was coded
            places = version.members(np.arange(grouping.groups), version.count).T
            norms = {name: own[places] for name, own in norms.items()}
        coding.norms = {name: grouping.by_item(own) for name, own in norms.items()}
    return coding


def without_removed(result: Result, version: Version) -> Result:
    """Return a result with the removed items marked as missing."""
    if not len(version.removed):
        return result
    gone = np.zeros(len(result.exact), bool)
    gone[version.rows_at(version.removed)] = True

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


async def _grouping(data: Snapshot, arrays: list[str]) -> Grouping:
    """Lay out the items of some arrays, with a sample of groups on which to estimate errors."""
    version, info, blocks = data.version, data.info, data.info.blocks
    dtype, count = datasets.share_forms(info)[arrays[0]][0], version.forms[arrays[0]][1][0]
    width = max(math.prod(version.forms[name][1][1:]) for name in arrays)
    size = min(sample_size(blocks, info.shares, _SAMPLE_COLUMNS), _SAMPLE_GROUPS)
    size = min(size, max(_SAMPLE_VALUES // (blocks * width), 4))
    groups = np.unique((np.arange(size) + 0.5) * -(-count // blocks) // size).astype(np.int64)
    columns = slice(max(_SAMPLE_VALUES // (blocks * size), 1))

    @np.errstate(all="ignore")
    def read(transaction: Transaction) -> Grouping:
        tables = (version.blocks(transaction, name, groups, columns) for name in arrays)
        items = (own.swapaxes(0, 1).reshape(-1, own.shape[2]) for own in tables)
        parts = [Grouping(own.astype(np.float64), blocks) for own in items]
        sample = np.concatenate([sample_items(own, np.arange(len(groups))) for own in parts], 2)
        sample = sample[..., some_columns(sample.shape[2], _SAMPLE_COLUMNS)]
        order = version.rows_at(np.arange(count)) if len(version.order) else None
        nothing = np.empty((count, 0), dtype if dtype.kind == "f" else np.float64)
        grouping = Grouping(nothing, blocks, order, (groups, sample))
        grouping.offset_ratio = min(np.nan_to_num(max(own.offset_ratio for own in parts)), 1e9)
        return grouping

    return await data.read(read, version.members(groups, count))

"""The arrays that make up a dataset, named as in dataset.proto, and their types and shapes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bacc_common.data.batch import check_names
from bacc_common.errors import InputError
from bacc_common.schemes import RAW_SCHEMES
from bacc_common.wire.tensors import declare, declared_form
from bacc_proto.dataset_pb2 import DatasetInfo

ITEMS, TRANSPOSED, NORMS = "items/", "transposed/", "norms/"
CHECK = "check/"
"""The prefix that names a coded array's Reed–Solomon check, which a parity share also holds."""
HISTORY, REMOVED = "history", "removed"
ENCODER, ORDER, SAMPLE, SAMPLE_GROUPS = "encoder", "order", "sample", "sample_groups"
SEARCH = "search"
"""The label that metrics use for a search, in place of a function's name."""

SCHEMES = ("parity", "berrut", "spline", *RAW_SCHEMES)
EXACT_SCHEMES = ("parity", *RAW_SCHEMES)
"""The schemes whose shares include the items themselves."""

Form = tuple[np.dtype[Any], tuple[int, ...]]


def is_coded(array: str) -> bool:
    return array.startswith((ITEMS, TRANSPOSED, NORMS, CHECK))


def forms_of(info: DatasetInfo) -> dict[str, Form]:
    """Return the type and the shape of each array as it was put."""
    return {tensor.name: declared_form(tensor) for tensor in info.arrays}


def share_forms(info: DatasetInfo) -> dict[str, Form]:
    """Return the type and the shape of each array as a worker holds it."""
    return {
        name: (dtype, (-(-shape[0] // info.blocks), *shape[1:]) if is_coded(name) else shape)
        for name, (dtype, shape) in forms_of(info).items()
    }


def check_forms(info: DatasetInfo, share: int) -> dict[str, Form]:
    """Return the type and the shape of each Reed–Solomon check that this share also holds."""
    if not is_lossless(info) or raw_block(info, share) is not None:
        return {}
    return {CHECK + name: form for name, form in share_forms(info).items() if is_coded(name)}


def settled_bytes(info: DatasetInfo, share: int) -> dict[str, int]:
    """Return, for each array of a share, how many of its bytes no edit will change.

    That is all of them but a last group that is partly filled.
    """
    has_tail = can_grow(info) and count_of(info) % info.blocks > 0
    return {
        name: dtype.itemsize * (shape[0] - (has_tail and is_coded(name))) * math.prod(shape[1:])
        for name, (dtype, shape) in (share_forms(info) | check_forms(info, share)).items()
    }


def count_of(info: DatasetInfo, prefix: str = ITEMS) -> int:
    """Return the rows of the first array whose name has this prefix, by default the items, or 0."""
    return next((array.shape[0] for array in info.arrays if array.name.startswith(prefix)), 0)


def with_rows(info: DatasetInfo, added: Mapping[str, int]) -> DatasetInfo:
    """Return a copy of a dataset's description with rows `added` to some arrays."""
    grown = DatasetInfo()
    grown.CopyFrom(info)
    if added.get(REMOVED) and not count_of(info, REMOVED):
        grown.arrays.append(declare(np.dtype(np.int64), (0,), REMOVED))
    for array in grown.arrays:
        array.shape[0] += added.get(array.name, 0)
    return grown


def has_history(info: DatasetInfo) -> bool:
    """Return whether a dataset has an edit history, which some stored shares lack."""
    return any(array.name == HISTORY for array in info.arrays)


def is_lossless(info: DatasetInfo) -> bool:
    """Return whether a dataset's lost items can be rebuilt bit for bit."""
    return info.scheme in RAW_SCHEMES or (info.scheme == "parity" and has_history(info))


def can_grow(info: DatasetInfo) -> bool:
    return info.scheme in EXACT_SCHEMES and has_history(info) and not count_of(info, TRANSPOSED)


def raw_block(info: DatasetInfo, share: int) -> int | None:
    """Return the block that a share holds uncoded, or None if it is a coded share."""
    is_raw = info.scheme in RAW_SCHEMES or share < info.blocks or info.blocks == 1
    return share % info.blocks if is_raw and info.scheme in EXACT_SCHEMES else None


def size_of(forms: dict[str, Form]) -> int:
    return sum(dtype.itemsize * math.prod(shape) for dtype, shape in forms.values())


def inputs_of(info: DatasetInfo, transposed: bool = False) -> dict[str, str]:
    """Map the name of each of a function's inputs to the name of the array that holds it."""
    prefix = TRANSPOSED if transposed else ITEMS
    names = (tensor.name for tensor in info.arrays)
    return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}


def check_contents(info: DatasetInfo) -> None:
    forms, inputs = forms_of(info), inputs_of(info)
    if inputs.keys() != {""}:
        check_names(inputs, "dataset")
    counts = {forms[array][1][0] for array in inputs.values()}
    known = {*inputs.values(), TRANSPOSED, ENCODER, ORDER, SAMPLE, SAMPLE_GROUPS}
    if HISTORY in forms:
        known |= {HISTORY, REMOVED, *(NORMS + name for name in inputs)}
    if len(counts) != 1 or len(forms) != len(info.arrays) or not forms.keys() <= known:
        raise InputError(f"a dataset cannot consist of {[*forms]!r:.300} with those shapes")
    if not 1 <= info.blocks <= 2**20 or not 1 <= info.shares <= 2**20:
        raise InputError(f"a dataset cannot have {info.blocks} blocks and {info.shares} shares")
    sampled = forms.get(SAMPLE_GROUPS, (None, (0,)))[1][0]
    expected: dict[str, object] = {
        ENCODER: ("f8", (info.shares, info.blocks)),
        SAMPLE_GROUPS: ("i8", (sampled,)),
        SAMPLE: ("f4", (sampled, info.blocks, forms.get(SAMPLE, (None, (0,)))[1][-1])),
    }
    if ORDER in forms:
        expected[ORDER] = "i8", (*counts,)
    if HISTORY in forms:
        expected |= {NORMS + name: ("f8", (*counts,)) for name in inputs}
        expected[HISTORY] = "i8", (count_of(info, HISTORY), 3)
    if REMOVED in forms:
        expected[REMOVED] = "i8", (count_of(info, REMOVED),)
    for name, form in expected.items():
        if forms.get(name) != form:
            raise InputError(f"a dataset's {name} must have the type and shape {form}")
    if TRANSPOSED in forms and (ORDER in forms or forms[TRANSPOSED][1] != _turned(forms)):
        raise InputError("only a single matrix that is not arranged can be transposed")
    if info.scheme not in RAW_SCHEMES and any(
        dtype.char not in "fd" for name, (dtype, _) in forms.items() if is_coded(name)
    ):
        raise InputError(f"the {info.scheme} scheme needs items of type FP32 or FP64")


def _turned(forms: dict[str, Form]) -> tuple[int, ...] | None:
    shape = forms[ITEMS][1] if ITEMS in forms else ()
    return shape[::-1] if len(shape) == 2 else None

"""The arrays that make up a dataset, named as in dataset.proto, and their types and shapes."""

from typing import Any

import numpy as np

from bacc_common.batch.arrays import float_type
from bacc_common.codes.schemes import RAW_SCHEMES
from bacc_common.wire.tensors import declared_form
from bacc_proto.dataset_pb2 import DatasetInfo

ITEMS, TRANSPOSED, NORMS = "items/", "transposed/", "norms/"
ORDER, REMOVED = "order", "removed"
SEARCH = "search"
"""The label that metrics use for a search, in place of a function's name."""
DIFFERENT_DATABASES = (
    "the workers' masters have different databases; give all masters the same --store"
)

SCHEMES = ("parity", "berrut", "spline", *RAW_SCHEMES)
EXACT_SCHEMES = ("parity", *RAW_SCHEMES)
"""The schemes whose shares include the items themselves."""

Form = tuple[np.dtype[Any], tuple[int, ...]]


def is_coded(array: str) -> bool:
    """Return whether a share has one row of this array for each group, instead of all rows."""
    return array.startswith((ITEMS, TRANSPOSED, NORMS))


def forms_of(info: DatasetInfo) -> dict[str, Form]:
    """Return the type and the shape of each array as it was put."""
    return {tensor.name: declared_form(tensor) for tensor in info.arrays}


def share_forms(info: DatasetInfo) -> dict[str, Form]:
    """Return the type and the shape of each array as a worker holds it."""
    forms = forms_of(info)
    forms.pop(ORDER, None)
    for name in filter(is_coded, forms):
        dtype, (rows, *item) = forms[name]
        stays = info.scheme in RAW_SCHEMES and dtype.kind != "f"
        forms[name] = dtype if stays else float_type(dtype), (-(-rows // info.blocks), *item)
    return forms


def count_of(info: DatasetInfo, prefix: str = ITEMS) -> int:
    """Return the rows of the first array whose name has this prefix, by default the items, or 0."""
    return next((array.shape[0] for array in info.arrays if array.name.startswith(prefix)), 0)


def inputs_of(info: DatasetInfo, transposed: bool = False) -> dict[str, str]:
    """Map the name of each of a function's inputs to the name of the array that holds it."""
    prefix = TRANSPOSED if transposed else ITEMS
    names = (tensor.name for tensor in info.arrays)
    return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}


def raw_block(info: DatasetInfo, share: int) -> int | None:
    """Return the block that a share holds uncoded, or None if it is a coded share."""
    is_raw = info.scheme in RAW_SCHEMES or share < info.blocks or info.blocks == 1
    return share % info.blocks if is_raw and info.scheme in EXACT_SCHEMES else None

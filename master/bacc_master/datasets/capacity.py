"""What a dataset's layout allows: the size of a share, growth, and the loss of shares."""

import math
from collections import Counter
from collections.abc import Iterable

from bacc_common.codes.schemes import RAW_SCHEMES
from bacc_common.wire.datasets import EXACT_SCHEMES, inputs_of, share_forms
from bacc_proto.dataset_pb2 import DatasetInfo

WHICH_GROW = f"only datasets of {', '.join(EXACT_SCHEMES)} do, and without transpose=True"


def share_bytes(info: DatasetInfo) -> int:
    return sum(dtype.itemsize * math.prod(shape) for dtype, shape in share_forms(info).values())


def can_grow(info: DatasetInfo) -> bool:
    return info.scheme in EXACT_SCHEMES and not inputs_of(info, transposed=True)


def spare_shares(info: DatasetInfo, held: Iterable[int]) -> int:
    """Return how many more of the `held` shares a query can do without, whichever they are.

    The number is negative if they are too few already.
    """
    if info.scheme not in RAW_SCHEMES:
        return len(set(held)) - min(info.blocks, info.shares)
    copies = Counter(share % info.blocks for share in set(held))
    return min(copies[block] for block in range(info.blocks)) - 1

"""Passing large arrays between a worker and its runner in shared memory instead of the pipes."""

from collections.abc import Mapping

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields
from bacc_common.transport.shared_memory.borrowing import borrow, decline
from bacc_common.transport.shared_memory.proof import own_challenge
from bacc_common.transport.shared_memory.segments import LEAST_BYTES, POOL, Lent

Arrays = Mapping[str, Array | Lent]


def borrowed(arrays: Arrays) -> Fields:
    return {name: borrow(a) if isinstance(a, Lent) else a for name, a in arrays.items()}


def decline_all(arrays: Arrays) -> None:
    for array in arrays.values():
        if isinstance(array, Lent):
            decline(array)


def lent(arrays: Fields) -> Arrays:
    return {name: a if a.nbytes < LEAST_BYTES else _lend(a) for name, a in arrays.items()}


def _lend(array: Array) -> Array | Lent:
    """Copy an array into shared memory and return the reference, or the array if that fails.

    It does not use `Loan`, whose imports would load protobuf into every runner.
    """
    if not own_challenge() or (segment := POOL.take(array.nbytes, None)) is None:
        return array
    try:
        for _ in *segment.allocate(), *segment.fill([array]):
            pass
    except OSError:
        POOL.recall([segment], answered=False)
        return array
    loan = segment.lend(array.dtype, array.shape)
    POOL.hand_over([segment])
    return loan

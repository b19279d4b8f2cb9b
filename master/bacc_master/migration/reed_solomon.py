"""Decoding the Reed–Solomon code over GF(2¹⁶) that 0.2.0 kept beside each parity of floats.

It takes the blocks' bytes as 16-bit symbols. Shares 0 to K − 1 are the blocks, and the others are
checks.
"""

from collections.abc import Collection, Mapping
from functools import cache, lru_cache

import numpy as np

from bacc_common.batch.arrays import Array

_ORDER = 2**16 - 1  # of the field's multiplicative group
_POLYNOMIAL = 0x1100B  # x¹⁶ + x¹² + x³ + x + 1, which is primitive.


def decode(shares: Mapping[int, Array]) -> Array:
    """Recover all K blocks from K shares."""
    used, rows = tuple(shares), [*shares.values()]
    blocks = range(len(used))
    return np.stack(
        [shares[b] if b in shares else _combine(_inverse(used)[b], rows) for b in blocks]
    )


def _combine(weights: Array, rows: Collection[Array]) -> Array:
    """Return the weighted sum of `rows` in the field."""
    first, total = next(iter(rows)), np.zeros(1, "<u2")
    for weight, row in zip(weights, rows, strict=True):
        total = total ^ _multiply(weight, np.arange(_ORDER + 1)).take(row.view("<u2"))
    return total.view(first.dtype)


def _generator_row(share: int, blocks: int) -> Array:
    """Return a share's row of the generator matrix.

    The checks' rows are a Cauchy matrix, scaled so that the first check is a plain XOR.
    """
    numbers = np.arange(blocks)
    if share < blocks:
        return np.eye(1, blocks, share, np.uint16).ravel()
    return _divide(numbers ^ blocks, numbers ^ share)


@lru_cache(maxsize=16)
def _inverse(shares: tuple[int, ...]) -> Array:
    """Return the matrix from these shares to the blocks, by Gauss–Jordan elimination."""
    size = len(shares)
    rows = np.hstack([[_generator_row(s, size) for s in shares], np.eye(size, dtype=np.uint16)])
    for column in range(size):
        pivot = column + int(np.flatnonzero(rows[column:, column])[0])
        rows[[column, pivot]] = rows[[pivot, column]]
        rows[column] = _divide(rows[column], rows[column, column])
        others = np.setdiff1d(np.flatnonzero(rows[:, column]), column)
        rows[others] ^= _multiply(rows[others, column, None], rows[column])
    return rows[:, size:]


def _multiply(a: Array, b: Array) -> Array:
    powers, logarithms = _tables()
    product: Array = powers[logarithms[a] + logarithms[b]]
    return product


def _divide(a: Array, b: Array) -> Array:
    powers, logarithms = _tables()
    return _multiply(a, powers[_ORDER - logarithms[b]])


@cache
def _tables() -> tuple[Array, Array]:
    """Return the field's tables of powers and logarithms.

    The logarithm of zero is so large that any product with it looks up a zero.
    """
    cycle = [1]
    while len(cycle) < _ORDER:
        doubled = cycle[-1] << 1
        cycle.append(doubled ^ _POLYNOMIAL if doubled > _ORDER else doubled)
    powers = np.zeros(4 * _ORDER + 1, "<u2")
    powers[: 2 * _ORDER] = cycle * 2
    logarithms = np.full(_ORDER + 1, 2 * _ORDER, np.int32)
    logarithms[cycle] = np.arange(_ORDER)
    return powers, logarithms

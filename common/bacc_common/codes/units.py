"""Standardising columns, so that distances do not depend on their units or offsets.

Each column is divided by its range. Dividing by its standard deviation would make a pixel that is
rarely inked count most, and costs a LeNet on MNIST a fifth more error. Where outliers stretch the
range of a column that varies throughout, a multiple of its interquartile range stands in.
"""

import numpy as np

from bacc_common.batch.arrays import Array

_ROWS = 256
_QUARTILE_RANGES = 5  # as wide as the range of a large normal sample
_ROUNDING = 1e-15


def units_of(rows: Array) -> tuple[Array, Array]:
    """Return the centre to subtract from each column, and the factor to multiply it by.

    The factor of a constant column is zero.
    """
    ordered = np.sort(rows[:: -(-len(rows) // _ROWS)], axis=0)
    last = len(ordered) - 1
    low, first, middle, third, high = ordered[[0, last // 4, last // 2, -1 - last // 4, last]] / 2.0
    reach = np.subtract(high, low, dtype=np.float64)  # of halves, which cannot overflow
    varies = (first < middle) & (middle < third)
    np.minimum(reach, _QUARTILE_RANGES * (third - first), out=reach, where=varies)
    reach[reach <= _ROUNDING * np.abs(middle) + 1e-300] = np.inf
    return 2 * middle.astype(np.float64), 1 / reach


def standardised(points: Array, alike: float = 1.0) -> Array:
    """Return `points` centred and scaled, in float64. Their last axis is the columns.

    Columns whose range is within a factor `alike` of the median range keep their proportions.
    """
    centre, factor = units_of(points.reshape(-1, points.shape[-1]))
    if alike > 1 and factor.any():
        usual = np.median(factor[factor > 0])
        factor[(usual <= alike * factor) & (factor <= alike * usual)] = usual
    standard: Array = points - centre
    standard *= factor
    return standard.clip(-1e15, 1e15, out=standard)  # even an outlier's square fits in float32


def offset_ratio(rows: Array) -> float:
    """Return the largest ratio of offset to range among the columns that vary."""
    centre, factor = units_of(rows)
    return float(np.abs(centre * factor).max(initial=0)) / 2

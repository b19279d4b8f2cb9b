"""The interpolation points of blocks and of workers, both running from 1 down to −1."""

import numpy as np

from bacc_common.batch.arrays import Array

POINTS = ("chebyshev", "equidistant")


def anchors(blocks: int, points: str = "chebyshev") -> Array:
    """Return the blocks' points, called anchors.

    They are first-kind Chebyshev points, a_j = cos((2j + 1)π / 2K), or the middles of K equal
    steps.
    """
    return _spread(np.arange(blocks - 1, -blocks, -2) / blocks, points)


def worker_points(workers: int, points: str = "chebyshev") -> Array:
    """Return the workers' points.

    They are second-kind Chebyshev points, z_i = cos(iπ / (W − 1)), or W − 1 equal steps apart.
    """
    return _spread(np.arange(workers - 1, -workers, -2) / max(workers - 1, 1), points)


def _spread(even: Array, points: str) -> Array:
    # The sine form keeps the points symmetric, and the middle one exactly zero.
    return np.sin(even * (np.pi / 2)) if points == "chebyshev" else even

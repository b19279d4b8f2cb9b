"""The Lebesgue function of Berrut decoding, and the paper's two bounds on the decoding error."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_choice, check_count, check_stragglers
from bacc_common.codes.barycentric import berrut_basis
from bacc_common.codes.points import POINTS, worker_points
from bacc_common.errors import InputError


def lebesgue_function(
    z: ArrayLike, workers: int, stragglers: Iterable[int] = (), *, points: str = "chebyshev"
) -> Array:
    """Compute by how much Berrut decoding can amplify errors in the replies, at each point `z`.

    This is Λ(z) = Σ|l_i(z)|, where l_i are the basis functions of Berrut's interpolant through the
    points of the workers that reply. If each reply is off by at most ε, the value that is decoded
    at z is off by at most Λ(z) · ε on that account.

    Args:
        z: A number or an array of numbers, usually in [−1, 1], where the workers' points lie.
        workers: The number of workers, including the stragglers.
        stragglers: The shares that are lost, numbered from 0. Defaults to `()`.
        points: How the workers' points are spaced: `"chebyshev"` or `"equidistant"`. Defaults to
            `"chebyshev"`.

    Returns:
        An array of float64 with the shape of `z`. No value is below 1.

    Raises:
        InputError: An argument is invalid, or every worker is a straggler.

    Example:
        >>> import bacc
        >>> print(bacc.lebesgue_function([0.0, 1.0], workers=12, stragglers=[3, 7]).round(2))
        [1.97 1.  ]
    """
    targets = np.asarray(z, dtype=np.float64)
    return _lebesgue(_nodes(workers, stragglers, points), targets)


def lebesgue_constant(
    workers: int, stragglers: Iterable[int] = (), *, points: str = "chebyshev"
) -> float:
    """Compute the most by which Berrut decoding can amplify errors in the replies.

    This is the maximum of `lebesgue_function` over [−1, 1], found numerically.

    Args:
        workers: The number of workers, including the stragglers.
        stragglers: The shares that are lost, numbered from 0. Defaults to `()`.
        points: How the workers' points are spaced: `"chebyshev"` or `"equidistant"`. Defaults to
            `"chebyshev"`.

    Returns:
        The Lebesgue constant, a float of at least 1.

    Raises:
        InputError: An argument is invalid, or every worker is a straggler.

    Example:
        >>> import bacc
        >>> round(bacc.lebesgue_constant(2), 6), round(bacc.lebesgue_constant(12, [3, 7]), 2)
        (1.0, 4.46)
    """
    nodes = _nodes(workers, stragglers, points)
    edges = np.unique(np.concatenate([nodes, [-1.0, 1.0]]))
    low, high = edges[:-1], edges[1:]
    for _ in range(8):  # Λ has one peak between neighbouring nodes: zoom in on each
        grid = np.linspace(low, high, 9)
        values = _lebesgue(nodes, grid)
        peak, gap = values.argmax(axis=0), np.arange(len(low))
        low, high = grid[np.maximum(peak - 1, 0), gap], grid[np.minimum(peak + 1, 8), gap]
    return float(values.max())


def lebesgue_bound(workers: int, lost: int) -> float:
    """Compute the paper's upper bound on `lebesgue_constant`, for any set of `lost` stragglers.

    The bound is (R + 1)(1 + π²(s + 1) ln(N − s)), where N = workers − 1, s = lost and
    R = (s + 1)(s + 3)π² / 4. It holds for Chebyshev points, and is loose: see
    docs/results/paper.md.

    Args:
        workers: The number of workers, including the stragglers.
        lost: The number of stragglers.

    Returns:
        The bound, as a float.

    Raises:
        InputError: Fewer than four workers are left. The bound needs s < N − 2.

    Example:
        >>> import bacc
        >>> round(bacc.lebesgue_bound(12, lost=2))
        2511
    """
    growth = 1 + math.pi**2 * (lost + 1) * math.log(_intervals(workers, lost))
    return (_mesh_ratio(lost) + 1) * growth


def error_bound(workers: int, lost: int, *, slope: float, curvature: float) -> float:
    """Compute the paper's upper bound on the largest absolute error of Berrut decoding.

    Let u be the interpolant that encodes the blocks, f the function, and g(z) = f(u(z)) on [−1, 1].
    The bound is 2(1 + R) sin((s + 1)π / 2N) · ‖g″‖, with N, s and R as in `lebesgue_bound`. If
    N − s is even, ‖g″‖ + ‖g′‖ takes the place of ‖g″‖. The bound is loose, so use
    `Result.error_estimate` to judge a real job.

    Args:
        workers: The number of workers, including the stragglers.
        lost: The number of stragglers.
        slope: ‖g′‖, the maximum of |g′| on [−1, 1].
        curvature: ‖g″‖, the maximum of |g″| on [−1, 1].

    Returns:
        The bound, as a float in the units of the function's results.

    Raises:
        InputError: Fewer than four workers are left.

    Example:
        >>> import bacc
        >>> round(bacc.error_bound(12, lost=2, slope=1.0, curvature=1.0), 1)
        31.6
    """
    size = curvature if _intervals(workers, lost) % 2 else curvature + slope
    return 2 * (1 + _mesh_ratio(lost)) * math.sin((lost + 1) * math.pi / (2 * (workers - 1))) * size


def _lebesgue(nodes: Array, targets: Array) -> Array:
    values: Array = np.abs(berrut_basis(nodes, targets.ravel())).sum(axis=1)
    return values.reshape(targets.shape)


def _nodes(workers: int, stragglers: Iterable[int], points: str) -> Array:
    check_choice("points", points, POINTS)
    lost = check_stragglers(stragglers, check_count("workers", workers))
    return np.delete(worker_points(workers, points), sorted(lost))


def _mesh_ratio(lost: int) -> float:
    return (lost + 1) * (lost + 3) * math.pi**2 / 4


def _intervals(workers: int, lost: int) -> int:
    intervals = check_count("workers", workers) - 1 - check_count("lost", lost, least=0)
    if intervals <= 2:
        raise InputError(f"the bounds need 4 survivors, but {lost} of {workers} workers are lost")
    return intervals

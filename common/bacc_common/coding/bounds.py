"""How much decoding can amplify an error, and the paper's two bounds on it."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bacc_common.coding.barycentric import berrut_basis
from bacc_common.coding.points import POINTS, worker_points
from bacc_common.data.arrays import Array
from bacc_common.data.checks import check_choice, check_count, check_stragglers
from bacc_common.errors import InputError


def lebesgue_function(
    z: ArrayLike, workers: int, stragglers: Iterable[int] = (), *, points: str = "chebyshev"
) -> Array:
    """Λ(z) = Σ|l_i(z)| for Berrut's interpolant through the points of the surviving workers."""
    targets = np.asarray(z, dtype=np.float64)
    return _lebesgue(_nodes(workers, stragglers, points), targets)


def lebesgue_constant(
    workers: int, stragglers: Iterable[int] = (), *, points: str = "chebyshev"
) -> float:
    """The maximum of the Lebesgue function over [−1, 1].

    >>> round(lebesgue_constant(2), 6)
    1.0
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
    """The paper's bound on the Lebesgue constant, (R + 1)(1 + π²(s + 1) ln(N − s)).

    Here N = workers − 1, s = lost and R = (s + 1)(s + 3)π² / 4. It needs s < N − 2.
    """
    growth = 1 + math.pi**2 * (lost + 1) * math.log(_intervals(workers, lost))
    return (_mesh_ratio(lost) + 1) * growth


def error_bound(workers: int, lost: int, *, slope: float, curvature: float) -> float:
    """The paper's bound on the largest decoding error, 2(1 + R) sin((s + 1)π / 2N) · ‖g″‖.

    `slope` and `curvature` are the maxima of |g′| and |g″| for g(z) = f(u(z)) on [−1, 1].
    When N − s is even, ‖g″‖ + ‖g′‖ takes the place of ‖g″‖.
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

"""Natural cubic splines as matrices, in the notation of Green and Silverman.

SciPy has these too, but importing it takes longer than a typical job's deadline.
"""

import numpy as np

from bacc_common.batch.arrays import Array


def spline_basis(nodes: Array, targets: Array, smoothing: float = 0.0) -> Array:
    """Return the matrix from values at descending `nodes` to their spline's values at `targets`.

    The spline minimises Σ(y_i − s(x_i))² + smoothing · ∫s″², and is straight beyond its nodes.
    """
    count = len(nodes)
    if count == 1:
        return np.ones((len(targets), 1))
    x, t = -nodes, -targets
    q, r = _bands(x)
    bend = np.zeros((count, count))  # s″ at the nodes
    bend[1:-1] = np.linalg.solve(r + smoothing * q.T @ q, q.T)
    fit = np.eye(count) - smoothing * q @ bend[1:-1]  # s at the nodes

    left = np.clip(np.searchsorted(x, t) - 1, 0, count - 2)
    width = (x[left + 1] - x[left])[:, None]
    b = (t - x[left])[:, None] / width
    a = 1 - b
    # Beyond an end node, the cubic terms give way to their tangents at that node.
    cubic_a = np.where(a < 0, -a, a**3 - a)
    cubic_b = np.where(b < 0, -b, b**3 - b)
    curve = (cubic_a * bend[left] + cubic_b * bend[left + 1]) * width**2 / 6
    basis: Array = a * fit[left] + b * fit[left + 1] + curve
    return basis


def spline_contrasts(nodes: Array) -> Array:
    """Return the contrasts that give a spline's leave-one-out residuals.

    Row i is proportional to the residual at node i of the spline through the other nodes.
    """
    q, r = _bands(-nodes)
    roughness = q @ np.linalg.solve(r, q.T)
    contrasts: Array = roughness / np.linalg.norm(roughness, axis=1, keepdims=True)
    return contrasts


def _bands(x: Array) -> tuple[Array, Array]:
    """Return the band matrices Q and R, for which Qᵀs = R s″ at the inner nodes."""
    h = np.diff(x)
    q = np.diff(np.diff(np.eye(len(x)), axis=0) / h[:, None], axis=0).T
    r = np.diag((h[:-1] + h[1:]) / 3)
    inner = np.arange(len(x) - 3)
    r[inner, inner + 1] = r[inner + 1, inner] = h[1:-1] / 6
    return q, r

"""Interpolation in input space: from the shares and their replies to the function elsewhere.

The model is ordinary kriging with the variogram r^1.8, which is the kernel interpolant with
kernel −r^1.8 plus a constant. It needs distances only, so it works for items of any size.
Leading axes are independent problems.
"""

import numpy as np

from bacc_common.data.arrays import Array

_POWER = 1.8
_NUGGET = 1e-9  # keeps the system solvable when points coincide


def squared_distances(a: Array, b: Array) -> Array:
    """‖a_i − b_j‖² for points along the second last axis. Centre them first: it cancels."""
    distances: Array = a @ b.swapaxes(-1, -2)
    distances *= -2
    distances += np.vecdot(a, a)[..., :, None]
    distances += np.vecdot(b, b)[..., None, :]
    return np.maximum(distances, 0, out=distances)


def variogram(points: Array) -> Array:
    """r^1.8 between all `points`, scaled to a mean of about one."""
    centred = points - points[..., :1, :].astype(np.float64)
    centred /= _or_one(np.abs(centred).max(axis=(-1, -2), keepdims=True))
    distances = squared_distances(centred, centred)
    distances /= _or_one(distances.mean(axis=(-1, -2), keepdims=True))
    return distances ** (_POWER / 2)


def kriging_weights(known: Array, targets: Array) -> Array:
    """The matrix that maps values at the `known` points to values at the `targets`."""
    count = known.shape[-2]
    system, right = _system(variogram(np.concatenate([known, targets], axis=-2)), count)
    return np.linalg.solve(system, right)[..., :count, :].swapaxes(-1, -2)


def krige(gamma: Array, values: Array) -> tuple[Array, Array]:
    """Predict at the targets, with the expected squared error of each prediction.

    `gamma` is the variogram of the known points followed by the targets. The model's scale comes
    from how well the known values are predicted from each other: their mean miss, because the
    median would overlook a kink.
    """
    count = values.shape[-2]
    system, right = _system(gamma, count)
    inverse = np.linalg.inv(system)
    weights = inverse @ right
    level = values.mean(axis=-2, keepdims=True)
    values = values - level
    roughness = loo_scores(inverse[..., :count, :count], values).mean(axis=-1)
    variance = np.maximum(-(weights * right).sum(axis=-2) * roughness[..., None], 0)
    return level + weights[..., :count, :].swapaxes(-1, -2) @ values, variance


class LocalModel:
    """Kriging from `known` points to `targets`, whose variances compare between problems."""

    def __init__(self, known: Array, targets: Array) -> None:
        count = known.shape[-2]
        points = np.concatenate([known, targets], axis=-2, dtype=np.float64)
        points -= known[..., :1, :]
        gamma = squared_distances(points, points) ** (_POWER / 2)
        self._unit = _or_one(gamma.mean(axis=(-1, -2)))
        system, right = _system(gamma / self._unit[..., None, None], count)
        inverse = np.linalg.inv(system)
        solution = inverse @ right
        self._precision = inverse[..., :count, :count]
        self.weights: Array = solution[..., :count, :].swapaxes(-1, -2)
        self.variance: Array = np.abs((solution * right).sum(axis=-2)) * self._unit[..., None]
        """Times a roughness, it is the expected squared error at each target."""

    def roughness(self, values: Array) -> Array:
        """How badly the `values` at the known points are predicted from each other."""
        if values.shape[-2] < 2:
            return np.zeros(values.shape[:-2])
        scores = loo_scores(self._precision, values - values[..., :1, :])
        roughness: Array = np.abs(scores).mean(axis=-1) / self._unit
        return roughness


def precision(gamma: Array) -> Array:
    """P with (Py)_i / P_ii the residual of y_i against the rest, and 1 / P_ii its variance."""
    count = gamma.shape[-1]
    return np.linalg.inv(_system(gamma, count)[0])[..., :count, :count]


def loo_scores(precision: Array, values: Array) -> Array:
    """Each value's squared leave-one-out residual, over the model's variance for it."""
    residuals = precision @ values
    ratios: Array = np.vecdot(residuals, residuals) / np.diagonal(precision, axis1=-2, axis2=-1)
    return ratios


def contrast_variance(contrasts: Array, gamma: Array) -> Array:
    """The model's variance of each row of `contrasts`, whose entries sum to zero."""
    count = contrasts.shape[-1]
    variance: Array = -((contrasts @ gamma[..., :count, :count]) * contrasts).sum(axis=-1)
    return np.maximum(variance, 0)


def _system(gamma: Array, count: int) -> tuple[Array, Array]:
    """Both sides of the kriging equations. The last row makes the weights sum to one."""
    *problems, total, _ = gamma.shape
    system = np.ones((*problems, count + 1, count + 1))
    system[..., :count, :count] = _NUGGET * np.eye(count) - gamma[..., :count, :count]
    system[..., count, count] = 0
    right = np.ones((*problems, count + 1, total - count))
    right[..., :count, :] = -gamma[..., :count, count:]
    return system, right


def _or_one(scale: Array) -> Array:
    return np.where(scale > 0, scale, 1)

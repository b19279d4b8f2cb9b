"""Kriging: predicting a function at new inputs from the shares and their replies.

The model is ordinary kriging with the variogram r^1.8, which is the kernel interpolant with
kernel −r^1.8 plus a constant. It needs distances only, so it works for items of any size.
Leading axes are independent problems.
"""

import numpy as np

from bacc_common.batch.arrays import Array

_POWER = 1.8
_NUGGET = 1e-9  # keeps the system solvable when points coincide
_HARDEST = 100
_WIDE = 128


def squared_distances(a: Array, b: Array) -> Array:
    """Return ‖a_i − b_j‖² for points along the second last axis.

    Centre the points first, because a large offset cancels digits.
    """
    distances: Array = a @ b.swapaxes(-1, -2)
    distances *= -2
    distances += np.vecdot(a, a)[..., :, None]
    distances += np.vecdot(b, b)[..., None, :]
    return np.maximum(distances, 0, out=distances)


def variogram(points: Array) -> Array:
    """Return the variogram r^1.8 between all `points`, scaled to a mean of about one."""
    centred = points - points[..., :1, :].astype(np.float64)
    centred /= _or_one(np.abs(centred).max(axis=(-1, -2), keepdims=True))
    return _scaled_power(squared_distances(centred, centred))


def variogram_of_mixes(mixes: Array, points: Array) -> Array:
    """Return the variogram of the linear combinations `mixes @ points`.

    The combinations need not be formed if each row of `mixes` sums to one.
    """
    if points.shape[-1] < _WIDE or np.abs(mixes.sum(axis=1) - 1).max() > 1e-12:
        return variogram(mixes @ points)
    centred = points - points[..., :1, :]
    products = mixes @ (centred @ centred.swapaxes(-1, -2)) @ mixes.T
    lengths = np.diagonal(products, axis1=-2, axis2=-1)
    return _scaled_power(np.maximum(lengths[..., None] + lengths[..., None, :] - 2 * products, 0))


def _scaled_power(distances: Array) -> Array:
    distances /= _or_one(distances.mean(axis=(-1, -2), keepdims=True))
    return distances ** (_POWER / 2)


def krige(gamma: Array, values: Array) -> tuple[Array, Array]:
    """Predict the values at the targets, and the expected squared error of each prediction.

    `gamma` is the variogram of the known points followed by the targets. The model's scale comes
    from how well the known values are predicted from each other. It uses their mean miss, because
    the median would overlook a kink.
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
    """Many small kriging problems from `known` points to `targets`, with comparable variances.

    Measuring a roughness costs as much as predicting. With `every` above one, it is measured for
    one problem in that many and for the problems of the largest variance, and the rest borrow it.
    """

    def __init__(self, known: Array, targets: Array, every: int = 1) -> None:
        problems, count, _ = known.shape
        points = np.concatenate([known, targets], axis=1, dtype=np.float64)
        points -= known[:, :1]
        gamma = squared_distances(points, points)
        gamma **= _POWER / 2
        self._every, self._unit = every, _or_one(gamma.mean(axis=(1, 2)))[:, None]
        gamma /= self._unit[..., None]
        system, right = _system(gamma, count)
        if every == 1:
            identity = np.broadcast_to(np.eye(count + 1, count), (problems, count + 1, count))
            both = np.linalg.solve(system, np.concatenate([identity, right], axis=2))
            inverse, solution = both[..., :count], both[..., count:]
        else:
            solution = np.linalg.solve(system, right)
        self.weights: Array = solution[:, :count].swapaxes(1, 2)
        self.variance: Array = np.abs((solution * right).sum(axis=1)) * self._unit
        """Each target's variance, which times a `roughness` is its expected squared error."""
        self.measured: Array | slice = slice(None)
        """The problems whose values `roughness` needs."""
        if every > 1:
            unsure = np.argsort(self.variance.sum(axis=1))[-problems // every :]
            self.measured = np.union1d(np.arange(0, problems, every), unsure)
            inverse = np.linalg.inv(system[self.measured])
        self._precision = inverse[:, :count, :count]

    def roughness(self, values: Array) -> Array:
        """Return, for each target, how badly the `values` that it rests on predict each other."""
        if values.shape[1] < 2:
            return np.zeros_like(self.variance)
        scores = np.abs(loo_scores(self._precision, values - values[:, :1]))
        parts = np.square(self.weights[self.measured])
        parts /= parts.sum(axis=2, keepdims=True)
        unit = self._unit[self.measured]
        own: Array = np.vecdot(parts, scores[:, None]) / unit
        # A smooth function's error grows faster with distance than the model's does, so allow for
        # a target that is harder to reach, or easier, than the values that were left out.
        left_out = unit / np.abs(np.diagonal(self._precision, axis1=1, axis2=2))
        harder = self.variance[self.measured] / np.vecdot(parts, left_out[:, None])
        own *= np.sqrt(harder.clip(1 / _HARDEST, _HARDEST))
        if isinstance(self.measured, slice):
            return own
        regular = own[self.measured % self._every == 0]
        roughness = np.repeat(regular, self._every, axis=0)[: len(self.variance)]
        roughness[self.measured] = own
        return roughness


def precision(gamma: Array) -> Array:
    """Return the precision matrix P of a variogram, for leave-one-out residuals.

    (Py)_i / P_ii is the residual of y_i against the rest, and 1 / P_ii is its variance.
    """
    count = gamma.shape[-1]
    return np.linalg.inv(_system(gamma, count)[0])[..., :count, :count]


def loo_scores(precision: Array, values: Array) -> Array:
    """Return each value's squared leave-one-out residual, over the model's variance for it."""
    residuals = precision @ values
    ratios: Array = np.vecdot(residuals, residuals) / np.diagonal(precision, axis1=-2, axis2=-1)
    return ratios


def contrast_variance(contrasts: Array, gamma: Array) -> Array:
    """Return the model's variance of each row of `contrasts`, whose entries sum to zero."""
    count = contrasts.shape[-1]
    variance: Array = -((contrasts @ gamma[..., :count, :count]) * contrasts).sum(axis=-1)
    return np.maximum(variance, 0)


def _system(gamma: Array, count: int) -> tuple[Array, Array]:
    """Build both sides of the kriging equations. The last row makes the weights sum to one."""
    *problems, total, _ = gamma.shape
    system = np.ones((*problems, count + 1, count + 1))
    system[..., :count, :count] = _NUGGET * np.eye(count) - gamma[..., :count, :count]
    system[..., count, count] = 0
    right = np.ones((*problems, count + 1, total - count))
    right[..., :count, :] = -gamma[..., :count, count:]
    return system, right


def _or_one(scale: Array) -> Array:
    return np.where(scale > 0, scale, 1)

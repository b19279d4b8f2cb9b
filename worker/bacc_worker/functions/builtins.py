"""The functions that every worker has. Each maps a batch of items to a batch of results."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bacc_common.batch.arrays import Array


def identity(x: Array) -> Array:
    return x


def dot(x: Array, v: ArrayLike) -> Any:
    """Return `x @ v` in the items' type. `v` is a vector, or a matrix with vectors as columns."""
    _need_rank(x, 1, "vectors")
    vectors = np.asarray(v)
    fits = vectors.shape[:1] == x.shape[-1:] and vectors.ndim <= 2 and vectors.size
    if vectors.dtype.kind not in "biuf" or not fits:
        raise ValueError(
            f"v must be real, of shape ({x.shape[-1]},) or ({x.shape[-1]}, vectors), "
            f"but is {vectors.dtype} of shape {vectors.shape}"
        )
    return x @ vectors.astype(x.dtype, copy=False)


def xsinx(x: Array) -> Any:
    """Return x · sin x, the example in the BACC paper."""
    return x * np.sin(x)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate c₀ + c₁x + c₂x² + … elementwise."""
    value = np.zeros_like(x)
    for coefficient in reversed(coefficients):
        value *= x
        value += coefficient
    return value


def relu(x: Array) -> Any:
    return np.maximum(x, 0)


def sigmoid(x: Array) -> Any:
    return (1 + np.tanh(x / 2)) / 2


def softmax(x: Array) -> Any:
    """Return the softmax along each item's last axis."""
    _need_rank(x, 1, "vectors")
    powers = np.exp(x - x.max(axis=-1, keepdims=True))
    return powers / powers.sum(axis=-1, keepdims=True)


def gram(x: Array) -> Any:
    """Return the Gram matrix XᵀX of each item, which is a matrix."""
    _need_rank(x, 2, "matrices")
    return x.mT @ x


def matrix_power(x: Array, exponent: int = 2) -> Any:
    _need_rank(x, 2, "square matrices")
    return np.linalg.matrix_power(x, exponent)


def singular_values(x: Array) -> Any:
    _need_rank(x, 2, "matrices")
    return np.linalg.svdvals(x)


def _need_rank(x: Array, rank: int, what: str) -> None:
    """Refuse items with fewer than `rank` axes, or NumPy would take the batch for one item."""
    if x.ndim <= rank:
        raise ValueError(f"the items must be {what}, but have shape {x.shape[1:]}")


def _elementwise(ufunc: np.ufunc) -> Callable[[Array], Any]:
    """Wrap a ufunc to hide its keyword arguments, which a client must not set."""
    return lambda x: ufunc(x)


AFFINE = (identity, dot)
_OWN = (*AFFINE, xsinx, polynomial, relu, sigmoid, softmax, gram, matrix_power, singular_values)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{function.__name__: function for function in _OWN},
    **{u.__name__: _elementwise(u) for u in (np.sin, np.tanh, np.exp, np.log, np.sqrt, np.square)},
}

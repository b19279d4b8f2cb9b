"""A training set, cut into blocks and encoded."""

import numpy as np

from bacc_common.batch.arrays import Array, as_items, as_unmixed_items, check_batch
from bacc_common.batch.checks import check_choice
from bacc_common.codes.arrange import similar_order
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.options import LOSSES
from bacc_common.errors import InputError

_MAX_CLASSES = 100_000


class TrainingSet:
    """Samples and targets, shuffled and cut into blocks."""

    def __init__(
        self,
        x: Array,
        y: Array,
        blocks: int,
        arrange: str,
        loss: str,
        seed: int,
        mixes: bool = True,
    ) -> None:
        x = as_items(x) if mixes else as_unmixed_items(x)
        targets = _as_targets(y, loss)
        if len(targets) != len(x):
            raise InputError(f"there are {len(x)} samples but {len(targets)} targets")
        if len(x) < blocks:
            raise InputError(f"there are {len(x)} samples, too few for {blocks} blocks")
        # As in PyTorch, the classes lie along a sample's first axis. One of size 1 does not count.
        self._classes = next((axis for axis in range(1, y.ndim) if y.shape[axis] > 1), 1)
        self._one_class_each = targets.ndim > 1 and np.allclose(targets.sum(self._classes), 1)
        self._shapes = x.shape[1:], targets.shape[1:]
        samples, targets = x.reshape(len(x), -1), targets.reshape(len(x), -1)
        order = np.random.default_rng(seed).permutation(len(x))
        if arrange == "similar":
            classes = y.ravel() if loss != "mse" and y.dtype.kind != "f" else None
            order = _group_similar(samples, classes, order, blocks)
        self._inputs = Grouping(samples, blocks, order)
        self._targets = Grouping(targets, blocks, order)
        self._loss, self._mixes = loss, mixes

    @property
    def index(self) -> Array:
        """The sample number at each place of each block, shaped (blocks, groups)."""
        return self._inputs.index()

    def encode(self, rows: Array) -> tuple[Array, Array]:
        """Encode the inputs and the targets of the parts that have these `rows` of the encoder."""
        inputs, targets = (
            self._encode(grouping, rows).reshape(len(rows), grouping.groups, *shape)
            for grouping, shape in zip((self._inputs, self._targets), self._shapes, strict=True)
        )
        if self._loss == "mse" or not self._mixes:
            return inputs, targets
        if not self._one_class_each:
            return inputs, np.clip(targets, 0, 1)
        # The paper's coded labels: the absolute mix of one-hot labels, normalised.
        targets = np.abs(targets)
        return inputs, targets / targets.sum(axis=self._classes + 1, keepdims=True)

    def _encode(self, grouping: Grouping, rows: Array) -> Array:
        if self._mixes:
            return grouping.encode(rows)
        blocks: Array = grouping.items[grouping.index()[rows.argmax(axis=1)]]
        return blocks


def target_bytes(y: Array, loss: str) -> int:
    """Return the bytes that the targets take once class numbers are one-hot."""
    return y.size * (8 if loss == "mse" or y.dtype.kind == "f" else 4 * _class_count(y))


def _as_targets(y: Array, loss: str) -> Array:
    check_choice("loss", loss, LOSSES)
    check_batch(y, "targets")
    if loss == "mse":
        return as_items(y, "targets")
    if y.dtype.kind == "f":
        targets = as_items(y, "targets")
        if targets.min() < 0 or targets.max() > 1 or (loss == "softmax" and y.size == len(y)):
            raise InputError(
                f"for the {loss} loss, give class numbers as integers, or a row of probabilities "
                "for each sample; for regression use the mse loss"
            )
        return targets
    if y.size != len(y):
        raise InputError(f"class numbers must be one for each sample, but have shape {y.shape}")
    one_hot = np.zeros((len(y), _class_count(y)), np.float32)
    one_hot[np.arange(len(y)), y.ravel().astype(np.intp)] = 1
    return one_hot


def _class_count(y: Array) -> int:
    check_batch(y, "targets")
    if y.min() < 0 or y.max() >= _MAX_CLASSES:
        raise InputError(
            f"class numbers must lie in [0, {_MAX_CLASSES}), but run from {y.min()} to {y.max()}"
        )
    return int(y.max()) + 1


def _group_similar(samples: Array, classes: Array | None, order: Array, blocks: int) -> Array:
    """Order samples so that similar ones of one class share a group.

    Every block still gets its part of every class.
    """
    runs = [order] if classes is None else [order[classes[order] == c] for c in np.unique(classes)]
    return np.concatenate([run[similar_order(samples[run], blocks)] for run in runs])

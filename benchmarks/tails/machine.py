"""The function of an emulated worker: a LeNet that takes as long as on a machine of its own."""

import random
import time
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bacc_common.batch.arrays import Array
from benchmarks.tails.cells import Cell

_draw = random.Random()


@dataclass(frozen=True)
class Machine:
    """A LeNet that sleeps for the rest of the modelled time, and cannot be interrupted.

    Dozens of these share two cores, so the scores of uncoded images are looked up, and only coded
    shares are computed. It needs no PyTorch, which would not fit in memory so many times.
    """

    cell: Cell
    weights: Mapping[str, Array]
    known: Mapping[int, Array]

    def __call__(self, images: Array) -> Array:
        end = time.monotonic() + self.cell.time(len(images), _draw)
        time.sleep((end - time.monotonic()) * _draw.uniform(0.2, 0.6))  # not all at once
        scores = self.scores(images)
        time.sleep(max(end - time.monotonic(), 0))
        return scores

    def scores(self, images: Array) -> Array:
        found = [self.known.get(zlib.crc32(image.data)) for image in images]
        if all(scores is not None for scores in found):
            return np.stack(found)
        return lenet(images, self.weights)


def trained_machine(cell: Cell, data_dir: Path, out: Path) -> tuple[Machine, Array]:
    """Return a machine for Fashion-MNIST, and four jobs' worth of images, whose scores it knows."""
    import torch  # here, as the workers import this module

    from benchmarks.classifiers import classifier

    model, data = classifier("fashion-mnist", data_dir, out)
    images = np.ascontiguousarray(data.test_x[: 4 * cell.items], np.float32)
    weights = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
    scores = model(torch.from_numpy(images)).detach().numpy()
    np.testing.assert_allclose(lenet(images[:32], weights), scores[:32], atol=1e-3)
    known = {zlib.crc32(image.data): score for image, score in zip(images, scores, strict=True)}
    assert len(known) == len(images)
    return Machine(cell, weights, known), images


def lenet(images: Array, weights: Mapping[str, Array]) -> Array:
    x = np.pad(images, [(0, 0), (0, 0), (2, 2), (2, 2)])
    for layer in "03":
        windows = sliding_window_view(x, (5, 5), axis=(2, 3))
        x = np.tensordot(windows, weights[f"{layer}.weight"], [(1, 4, 5), (1, 2, 3)])
        x = np.maximum(x + weights[f"{layer}.bias"], 0).transpose(0, 3, 1, 2)
        x = x.reshape(*x.shape[:2], x.shape[2] // 2, 2, -1, 2).max(axis=(3, 5))
    x = np.maximum(x.reshape(len(x), -1) @ weights["7.weight"].T + weights["7.bias"], 0)
    return x @ weights["9.weight"].T + weights["9.bias"]

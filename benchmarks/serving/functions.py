"""The functions that bacc's workers serve."""

import numpy as np

import bacc
from benchmarks.serving import models


@bacc.function(max_batch=models.MAX_BATCH)
def emulated(numbers: np.ndarray) -> np.ndarray:
    """An emulated accelerator."""
    return models.emulated(numbers)


@bacc.function(max_batch=models.MAX_BATCH, warmup=["hello"])
def minilm(texts: list[str]) -> np.ndarray:
    """MiniLM's embeddings."""
    return models.minilm(texts)

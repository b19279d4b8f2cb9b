"""Functions for the tests of batch jobs. It imports little, so that a worker starts quickly."""

import os
import time
from pathlib import Path

import numpy as np

import bacc


def picky(x, raises=(), crashes=(), hangs=()):
    if np.isin(x, crashes).any():
        os._exit(9)
    if np.isin(x, hangs).any():
        time.sleep(600)
    if np.isin(x, raises).any():
        raise ValueError("a bad item")
    return 2 * x


def slow(x, log=None, seconds=0.002):
    if log:
        with Path(log).open("a") as file:
            file.write(f"{len(x)}\n")
    time.sleep(seconds * len(x))
    return x


def needs_file(x, path):
    Path(path).stat()
    return x


def describe(texts, log=None, seconds=0.0):
    """Several outputs for each text. One that says "bad" fails, and one with "stop" hangs."""
    slow(texts, log, seconds)
    if "bad" in texts:
        raise ValueError("a bad item")
    while "stop" in texts and not Path(f"{log}.go").exists():
        time.sleep(0.01)
    sizes = np.array([*map(len, texts)], np.float32)
    return {"size": sizes.astype(int), "pair": np.stack([sizes / 3, -sizes], axis=1)}


FUNCTIONS = {
    "describe": describe,
    "sizes": lambda items: [*map(len, items)],
    "picky": bacc.function(picky, timeout=1),
    "merged": bacc.function(picky, max_batch=8),
    "slow": slow,
    "needs_file": needs_file,
    "upper": lambda texts: [text.upper() for text in texts],
    "kind": lambda batch: [type(batch).__name__] * len(batch),
    "count_up": lambda x: [[*range(n)] for n in x],
    "named": lambda batch: {"sum": np.asarray(batch["a"]) + np.asarray(batch["b"])},
    "squeezing": lambda x: picky(x, raises=[4]).squeeze(),
    "centre": bacc.function(lambda x: x - x.mean(), split=False),
    "neighbours": bacc.function(lambda t: [max(map(len, t)) - len(s) for s in t], max_batch=4),
}

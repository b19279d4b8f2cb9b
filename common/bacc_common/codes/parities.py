"""Parity weights: dense combinations of all blocks from which lost blocks solve accurately."""

import itertools
import math

import numpy as np

from bacc_common.batch.arrays import Array

_PATTERNS = 256
_CANDIDATES = 200
_SEARCH_WORK = 2**21


def dense_parities(count: int, blocks: int) -> Array:
    """Return the weights of `count` parities, as rows that sum to one and have length one.

    A parity is therefore spread like an uncoded item.

    Apart from their common mean they are orthogonal. Of some seeded candidates, these are the ones
    whose worst losses amplify an error least.

    >>> rows = dense_parities(2, 10)
    >>> rows.sum(axis=1).round(9), (rows**2).sum(axis=1).round(9)
    (array([1., 1.]), array([1., 1.]))
    """
    if blocks == 1 or count == 0:
        return np.ones((count, blocks))
    random = np.random.default_rng([count, blocks])
    candidates = min(_CANDIDATES, _SEARCH_WORK // (_PATTERNS * count**3 + blocks * count))
    if candidates < 2:  # among so many rows and losses, one draw is as good as another
        return _draw(random, count, blocks)
    losses = _losses(random, count, blocks)
    drawn = (_draw(random, count, blocks) for _ in range(candidates))
    return min(drawn, key=lambda rows: _amplification(rows, losses))


def _draw(random: np.random.Generator, count: int, blocks: int) -> Array:
    if blocks == 2:  # only the raw blocks have length one
        first = (np.arange(count) + 1) / (count + 1)
        return np.column_stack([first, 1 - first])
    frames = []
    for start in range(0, count, blocks - 1):
        directions = random.standard_normal((blocks, min(count - start, blocks - 1)))
        q, r = np.linalg.qr(directions - directions.mean(axis=0))
        frames.append((q * np.sign(np.diagonal(r))).T)
    rows: Array = np.vstack(frames) * math.sqrt(1 - 1 / blocks) + 1 / blocks
    return rows


def _losses(random: np.random.Generator, count: int, blocks: int) -> Array:
    """List the loss patterns to test: all sets of `count` lost shares, or a sample of them."""
    shares = blocks + count
    if math.comb(shares, count) <= _PATTERNS:
        return np.array([*itertools.combinations(range(shares), count)])
    return random.random((_PATTERNS, shares)).argsort(axis=1)[:, :count]


def _amplification(rows: Array, losses: Array) -> float:
    """Score how much solving for the `losses` amplifies errors. Lower is better.

    The lost shares solve the checks [rows, −I] · shares = 0, so their columns must be far from
    dependent.
    """
    systems = np.hstack([rows, -np.eye(len(rows))]).T[losses]
    return float(np.sum((np.linalg.svdvals(systems)[:, -1] + 1e-12) ** -2.0))

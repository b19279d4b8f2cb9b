"""A heuristic test of whether a function is affine, used to choose a decoder, never an estimate.

Solving for a lost block is exact for an affine function, but amplifies curvature. No replies can
prove a function affine at an item that was lost: a ReLU is, until it meets a negative one.
"""

import math

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.sample import Sample

_FIT_COLUMNS = 256


def looks_affine(sample: Sample, shares: Array, lost: Array, solver: Array) -> bool:
    """Return whether the replies are consistent with an affine function.

    The evidence against is a broken linear relation between their `shares` or, with no relation
    left to check, a failure to fit any affine map. Items can be too wide for that fit. The last
    test is then whether the results that the weights `solver` give for the block `lost` are
    implausibly steep.
    """
    if len(checks := relations(shares)):
        return _is_rounding(checks @ sample.replies, sample)
    inputs = np.concatenate(shares @ sample.blocks)
    if len(inputs) > inputs.shape[1] + 4 and inputs.shape[1] <= _FIT_COLUMNS:
        replies = np.concatenate(sample.replies)
        inputs, replies = inputs - inputs.mean(axis=0), replies - replies.mean(axis=0)
        basis = np.linalg.qr(inputs).Q
        return _is_rounding(replies - basis @ (basis.T @ replies), sample)
    outputs = np.vstack([np.eye(len(solver)), solver]) @ sample.replies
    return not _last_is_too_steep(np.vstack([shares, lost]) @ sample.blocks, outputs)


def unseen_kink(sample: Sample) -> float:
    """Return the squared error to allow for in each group when the replies only look affine.

    It assumes that one lost item in the whole job is off by the widest spread of any group's
    replies.
    """
    spreads = np.square(np.ptp(sample.replies, axis=1)).sum(axis=1)
    return float(spreads.max() / sample.weights.sum())


def relations(shares: Array) -> Array:
    """Return the linear relations among rows of an encoder.

    Each is a row of weights under which the `shares` sum to zero, and the rows are orthonormal.
    """
    directions, strengths, _ = np.linalg.svd(shares)
    checks: Array = directions[:, np.count_nonzero(strengths > 1e-9) :].T
    return checks


def _is_rounding(misfits: Array, sample: Sample) -> bool:
    # Generous in float64, where a large offset in the items can cancel many digits.
    unit = max(100 * sample.epsilon, 1e-9)
    return bool(np.linalg.norm(misfits, axis=-1).max() <= unit * math.sqrt(misfits.shape[-1]))


def _last_is_too_steep(inputs: Array, outputs: Array) -> bool:
    """Return whether the last point is the steepest of its group far more often than by chance."""
    runs = np.linalg.norm(inputs[:, 1:] - inputs[:, :1], axis=2)
    rises = np.linalg.norm(outputs[:, 1:] - outputs[:, :1], axis=2)
    slopes = rises / np.where(runs > 0, runs, np.inf)
    steepest = int((slopes[:, -1] > 1.01 * slopes[:, :-1].max(axis=1, initial=0)).sum())
    chance, groups = 1 / slopes.shape[1], len(slopes)
    tail = sum(
        math.comb(groups, hits) * chance**hits * (1 - chance) ** (groups - hits)
        for hits in range(steepest, groups + 1)
    )
    return tail < 1e-6

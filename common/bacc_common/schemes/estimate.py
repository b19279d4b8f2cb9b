"""A result's relative L2 error, estimated from the replies alone."""

import math

import numpy as np

from bacc_common.coding.grouping import Grouping
from bacc_common.coding.sample import Sample, take, take_sample
from bacc_common.data.arrays import Array, norm
from bacc_common.schemes.base import Replies, Scheme


def estimate_error(scheme: Scheme, grouping: Grouping, replies: Replies, values: Array) -> float:
    """Compare the decoded `values` with an independent prediction. Infinite means unknown."""
    survivors = list(replies)
    exact = list(scheme.sources(survivors))
    if len(exact) == scheme.blocks:
        return 0.0
    size = math.inf if scheme.missing(survivors) else norm(values)
    if not math.isfinite(size):
        return math.inf
    sample = take_sample(grouping, list(replies.values()))
    if grouping.sampled is not None and not sample.blocks.any():  # it shows nothing of the items
        return math.inf
    decoded = take(values, grouping.index(sample.groups).T, sample.result_columns) / sample.scale
    prediction = scheme.cross_check(sample, survivors, decoded)
    if prediction is None:
        return math.inf
    predicted, variance = prediction

    weights = sample.weights[:, None] * (grouping.count > grouping.places(sample.groups).T)
    errors = np.square(predicted - decoded).sum(axis=2) + variance
    errors[:, exact] = 0
    error = math.sqrt((weights * errors).sum() * values.shape[1] / decoded.shape[2])
    if scheme.options.degree is None and _shows_nothing(sample):
        return math.inf
    if error == 0:
        return sample.epsilon
    # Wild values overstate the size of the truth; the independent prediction corrects for that.
    decoded_size, true_size = ((weights * np.vecdot(v, v)).sum() for v in (decoded, predicted))
    truth = size / sample.scale * math.sqrt(true_size / decoded_size) if decoded_size else 0.0
    return max(error / truth, sample.epsilon) if truth > 0 and math.isfinite(error) else math.inf


def _shows_nothing(sample: Sample) -> bool:
    """Replies that are all alike say nothing about other items: think of a rare alarm."""
    if np.ptp(sample.replies, axis=1).max() > 16 * sample.epsilon:
        return False
    return bool(np.ptp(sample.blocks, axis=1).any())

"""Mini-batches: which groups each step of training covers."""

from functools import lru_cache

import numpy as np

from bacc_common.batch.arrays import Array


def steps_per_epoch(groups: int, batch_size: int) -> int:
    return -(-groups // batch_size)


def batch_groups(
    groups: int, batch_size: int, seed: int, step: int, pair_last: bool = False
) -> Array:
    """Return the groups in a step's batch, which every worker can work out alone.

    Each epoch reshuffles the groups. With `pair_last`, a single group that is left over is joined
    by the epoch's first.
    """
    epoch, batch = divmod(step, steps_per_epoch(groups, batch_size))
    order = _epoch_order(groups, seed, epoch)
    chosen = order[batch * batch_size : (batch + 1) * batch_size]
    return order[[-1, 0]] if pair_last and len(chosen) == 1 < min(batch_size, groups) else chosen


@lru_cache(maxsize=8)
def _epoch_order(groups: int, seed: int, epoch: int) -> Array:
    return np.random.default_rng([seed, epoch, 1]).permutation(groups)

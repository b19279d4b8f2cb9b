"""Distributions of task times, which say how much equal tasks vary in a simulated cluster."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError

_FEWEST = 10


@dataclass(frozen=True)
class Profile:
    """A distribution of slowdowns: a task's time divided by the median, at some percentiles."""

    percentiles: Sequence[float] | Array
    slowdowns: Sequence[float] | Array

    def slowdown(self, chance: float) -> float:
        """Draw a slowdown, given a `chance` that is uniform between 0 and 1."""
        return float(np.interp(100 * chance, self.percentiles, self.slowdowns))


PROFILES = {
    "healthy": Profile((0, 10, 50, 90, 100), (0.95, 0.975, 1, 1.025, 1.05)),
    # 38,400 round trips to AWS Lambda, published with the code for "Sequential Gradient Coding"
    # (github.com/mamaj/Sequential-Gradient-Coding-2).
    "lambda": Profile(
        (0, 1, 10, 25, 50, 75, 90, 95, 98, 99, 99.5, 99.9, 99.97, 100),
        (0.83, 0.91, 0.95, 0.98, 1, 1.03, 1.17, 1.43, 1.7, 1.91, 2.17, 3.57, 22.8, 32.9),
    ),
    "stalls": Profile((0, 10, 50, 90, 99, 99.0001, 100), (0.95, 0.975, 1, 1.025, 1.05, 11, 11)),
}


def profile_of(times: Array) -> Profile:
    """Build a profile from measured task times, which may be in any unit."""
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1 or times.dtype.kind not in "iuf":
        raise InputError(
            f"it must be one column of task times, not {times.dtype} of shape {times.shape}"
        )
    if len(times) < _FEWEST:
        raise InputError(f"it has {len(times)} task times, and a profile needs at least {_FEWEST}")
    if (bad := np.flatnonzero(~(np.isfinite(times) & (times > 0)))).size:
        raise InputError(f"task time number {bad[0] + 1} is {times[bad[0]]}; it must be positive")
    return Profile(np.linspace(0, 100, len(times)), np.sort(times) / np.median(times))

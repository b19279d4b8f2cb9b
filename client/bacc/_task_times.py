"""How much the times of equal tasks differ, for simulating a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Profile:
    """A task's time over the median one, at some percentiles."""

    percentiles: Sequence[float]
    slowdowns: Sequence[float]

    def slowdown(self, chance: float) -> float:
        """A draw, from a `chance` that is uniform between 0 and 1."""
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

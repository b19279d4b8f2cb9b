"""What a policy is."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bacc_common.job.progress import Progress
from bacc_common.job.result import StopReason
from bacc_common.job.tasks import Task


class Decision(NamedTuple):
    start: Sequence[Task] = ()
    until: float = math.inf
    """When to ask again if nothing happens."""
    stop: StopReason | None = None
    """Why the replies should be decoded now. That cancels every task but an audit's."""


WAIT = Decision()

Policy = Callable[[Progress, float], Decision]
"""From the progress and the time. A policy keeps no state, and changes none."""

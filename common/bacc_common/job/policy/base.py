"""What a policy is."""

import math
from collections.abc import Callable, Collection, Sequence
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
    awaits: Collection[int] = ()
    """The workers that it has work for as soon as they are free."""
    decode: bool = False
    """Whether the next decision needs the errors that decoding now would show."""


WAIT = Decision()

Policy = Callable[[Progress, float], Decision]
"""From the progress and the time. A policy keeps no state, and changes none."""

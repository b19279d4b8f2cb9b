"""What has happened in a job so far. Times are seconds since the job began."""

import math
from dataclasses import dataclass, field

from bacc_common.job.result import StopReason
from bacc_common.job.tasks import Task


@dataclass
class Progress:
    """The scheduler writes it, and policies only read it."""

    idle: list[int]
    """The workers that could take a task, the longest idle first. None of them has failed."""
    began: float | None = None
    """When the first tasks were started."""
    running: dict[Task, float] = field(default_factory=dict)
    """With the times at which they were started."""
    replied: dict[Task, float] = field(default_factory=dict)
    """With the seconds that they took."""
    failed: dict[Task, float] = field(default_factory=dict)
    """With the times at which they failed, in that order."""
    executing: set[Task] = field(default_factory=set)
    """Those that the function is known to have begun, and that have had no outcome."""
    crashed: set[Task] = field(default_factory=set)
    """The failed ones that ended the process that ran them."""
    answered_by: dict[int, int] = field(default_factory=dict)
    """The worker that replied, by share number."""
    survivors: list[int] = field(default_factory=list)
    """The shares whose replies are of the commonest form, in ascending order."""
    last_reply: float = 0.0
    """An audit's does not count."""
    estimate: float = math.inf
    """The error of the latest decoded result."""
    reason: StopReason | None = None
    stopped: float = math.inf

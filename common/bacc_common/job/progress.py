"""What has happened in a job so far. Times are seconds since the job began."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bacc_common.job.result import StopReason
from bacc_common.job.runs import Runs
from bacc_common.job.tasks import Task


class Outlook(NamedTuple):
    """A job's workers at this moment, where it shares them with other jobs."""

    waits: Sequence[float] = ()
    """The seconds until each is free: zero if it is, and infinite if an older job is to have it."""
    paces: Sequence[float] = ()
    """Each one's times over the usual ones. Infinite if it is not to be counted on."""
    retest: Sequence[int] = ()
    """The slow ones that have not been timed for a while."""
    crowded: bool = False
    """Whether other jobs are under way."""


@dataclass
class Progress:
    """The scheduler writes it, and policies only read it."""

    idle: list[int]
    """The workers that could take a task, the longest idle first. None of them has failed."""
    began: float | None = None
    """When the first tasks were started."""
    started: dict[Task, float] = field(default_factory=dict)
    """Every task so far, with the time at which it was started."""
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

    # Only automatic jobs keep the rest.
    outlook: Outlook = field(default_factory=Outlook)
    opening: tuple[Outlook, Sequence[Task]] = Outlook(), ()
    """The outlook at the first step, and the tasks that it started."""
    awaited: Collection[int] = ()
    """The workers that the job has work for as soon as they are free."""
    todo: Runs = ()
    """The items that have no exact result."""
    rejected: set[Task] = field(default_factory=set)
    """The failed tasks that their workers did take up, so that their items may be to blame."""
    must_decode: bool = False
    decoded: int | None = None
    """How many items were still to do at the latest decoding."""
    ranking: Runs = ()
    """Those items, the least certain first."""

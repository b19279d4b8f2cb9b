"""A task: some of a job's work, in one slot of one worker."""

import math
from dataclasses import dataclass
from typing import Literal

from bacc_common.data.batch import Batch
from bacc_common.errors import BaccError, CrashError, UnavailableError
from bacc_common.job.replies import Work

NOTICE = 0.03
"""Seconds in which a worker says that the function has begun."""

Outcome = Batch | BaccError | None
"""A reply, the error in its place, or None if it is known that neither will come."""

Repeat = Literal["late", "failed", "copy", "retest"]
"""Why work is sent again. A copy goes out with its original, and a retest tries a worker."""

State = Literal["running", "replied", "failed", "dropped"]
"""What has become of a task. It is dropped if its job stops waiting for it."""


@dataclass(eq=False, slots=True)
class Task:
    """One try at some work, on the dispatcher's clock. It has no arrays, so may outlive its job."""

    work: Work
    size: int
    """The number of rows."""
    worker: int
    """The worker's number in the dispatcher."""
    started: float
    pace: float
    """That of the worker when it started."""
    repeat: Repeat | None = None
    expected: float = 0.0
    """The seconds that it should take on that worker."""
    is_guessed: bool = False
    """Whether those are only a placeholder, because its function has not been timed."""
    late_at: float = math.inf
    executing: bool = False
    """Whether the function is known to have begun, so that the worker is not what holds it up."""
    state: State = "running"
    seconds: float = math.inf
    """How long it took, once it has replied or failed."""
    error: BaccError | None = None

    @property
    def fate(self) -> str:
        """What became of it, as metrics label that: "used", "failed" or "left_behind"."""
        return {"replied": "used", "failed": "failed"}.get(self.state, "left_behind")

    @property
    def crashed(self) -> bool:
        return isinstance(self.error, CrashError)

    @property
    def was_lost(self) -> bool:
        """Whether it failed for want of its worker, which says nothing about its items."""
        return self.state == "failed" and isinstance(self.error, UnavailableError | None)

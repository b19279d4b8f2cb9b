"""A task: some of a job's work, in one slot of one worker."""

import math
from dataclasses import dataclass
from typing import Literal

from bacc_common.batch.fields import Fields
from bacc_common.errors import BaccError, CrashError, FunctionError, UnavailableError
from bacc_master.jobs.replies import Work

NOTICE = 0.05
"""Seconds within which a worker is expected to report that the function has begun."""

_HUNG = 5  # times its expected time
_LEAST_HUNG = 1.0  # seconds

Outcome = Fields | BaccError | None
"""How a task ended: with a reply, with an error, or with None if neither will come."""

Repeat = Literal["late", "failed", "copy", "retest"]
"""Why work is sent more than once.

It was "late" or it "failed"; or it is a "copy", a replica that goes out with the original; or it is
a "retest", which checks whether a worker has recovered.
"""

State = Literal["running", "replied", "failed", "dropped"]
"""What has become of a task. It is dropped if its job stops waiting for it."""


@dataclass(eq=False, slots=True)
class Task:
    """One try at some work on one worker, with times on the dispatcher's clock.

    It holds no arrays, so it may outlive its job.
    """

    work: Work
    size: int
    """The number of rows."""
    worker: int
    """The worker's number in the dispatcher."""
    started: float
    pace: float
    """The worker's `pace` when the task started."""
    repeat: Repeat | None = None
    expected: float = 0.0
    """The seconds that the task should take on its worker."""
    is_guessed: bool = False
    """Whether `expected` is only a placeholder, because the function has not been timed."""
    late_at: float = math.inf
    executing: bool = False
    """Whether the function is known to have begun, which rules out an unresponsive worker."""
    state: State = "running"
    seconds: float = math.inf
    """How long the task took, once it has replied or failed."""
    error: BaccError | None = None

    @property
    def fate(self) -> str:
        """What became of the task, as a metrics label: "used", "failed" or "left_behind"."""
        return {"replied": "used", "failed": "failed"}.get(self.state, "left_behind")

    @property
    def hung_at(self) -> float:
        """When the task is so late that it may never end."""
        return self.started + max(_HUNG * self.expected, _LEAST_HUNG)

    @property
    def public_error(self) -> BaccError:
        """A failed task's error as users see it, with a crash as a `FunctionError`."""
        error = self.error or UnavailableError("a worker gave no answer")
        return FunctionError(str(error)) if self.crashed else error

    @property
    def crashed(self) -> bool:
        return isinstance(self.error, CrashError)

    @property
    def was_lost(self) -> bool:
        """Whether the task failed because its worker was lost, and so not because of its items."""
        return self.state == "failed" and isinstance(self.error, UnavailableError | None)

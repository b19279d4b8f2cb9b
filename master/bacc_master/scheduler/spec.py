"""What the scheduler is told about a job."""

from collections.abc import Hashable
from dataclasses import dataclass

from bacc_common.codes.options import DEFAULT_TIMEOUT
from bacc_master.scheduler.costs import CostModel


@dataclass(frozen=True)
class JobSpec:
    """The facts about a job that its policy needs besides the job's options."""

    model: CostModel
    function: Hashable = ""
    """The function's key, as it appears in the `functions` of the workers that can run it."""
    arrived: float = 0.0
    timeout: float = DEFAULT_TIMEOUT
    """The seconds that the job may take if it has no deadline."""
    row_bytes: int = 1
    max_batch: int | None = None
    streams: bool = False
    """Whether the caller wants an interim result whenever new replies have come."""
    insists: bool = False
    """Whether only an exact result will do, so that late shares get the longest patience."""
    rejoin: float = 0.0
    """The seconds to wait for a new worker once none is left."""
    is_part: bool = False
    """Whether the job is a part of a map, and so is queued as larger than any other job."""

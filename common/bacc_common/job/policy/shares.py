"""The paper's assignment."""

from dataclasses import dataclass

from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.progress import Progress
from bacc_common.job.tasks import share_task


@dataclass(frozen=True)
class FixedShares:
    """Worker i gets share i, at once."""

    shares: int

    def __call__(self, progress: Progress, now: float) -> Decision:
        if progress.began is not None:
            return WAIT
        return Decision([share_task(share, share) for share in range(self.shares)])

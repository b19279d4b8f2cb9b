"""The conditions under which the contenders are measured, and the settings that each may try.

A cell is one such condition. Times are in seconds: a plain split's median task takes one.
"""

import itertools
import random
from typing import Any, NamedTuple

from bacc._planning.profiles import PROFILES

CPU, ACCELERATOR = 0.05, 0.9
"""The part of a plain split's task time that is fixed, whatever the number of items."""
TROUBLES = "lambda", "stalls"
STALL, STALL_CHANCE = 10, 0.01
LOAD = 0.7
WARM_UP = 20
"""Jobs that are not counted."""
GIVE_UP = 100

Settings = dict[str, Any]


class Cell(NamedTuple):
    workers: int
    fixed: float
    trouble: str
    loaded: bool = False
    """Poisson arrivals. Otherwise one client sends each job as soon as it has the last answer."""

    @property
    def items(self) -> int:
        return 22 * self.workers

    def time(self, items: float, draw: random.Random) -> float:
        """Stalls strike in proportion to time, so they favour neither small tasks nor large."""
        usual = self.fixed + (1 - self.fixed) * items * self.workers / self.items
        profile = PROFILES["lambda" if self.trouble == "lambda" else "healthy"]
        stalled = self.trouble == "stalls" and draw.random() < STALL_CHANCE * usual
        return usual * profile.slowdown(draw.random()) + STALL * stalled

    def gaps(self, jobs: int) -> list[float]:
        """The gaps between Poisson arrivals that keep a plain split's workers 70% busy."""
        draw = random.Random(0)
        work = sum(self.time(self.items // self.workers, draw) for _ in range(20_000)) / 20_000
        return [draw.expovariate(LOAD / work) for _ in range(jobs)]

    def contenders(self) -> dict[str, list[Settings]]:
        """Each contender, with the settings that it is tuned over."""
        workers, blocks = self.workers, self.workers - max(round(self.workers / 12), 2)
        delays = (None, 3, 8) if self.loaded else (1.06, 1.2, None)
        pieces, backups = (1, 2, 4, 8), (0, 1.1, 1.5)
        return {
            "auto": [{"scheme": "auto"}],
            "plain": [{"scheme": "uncoded"}],
            "hedged": [
                {
                    "scheme": "hedged",
                    "blocks": count,
                    "hedge_after": delay and delay * self.usual(count),
                }
                for count in (workers, workers - 2)
                for delay in delays
            ],
            "replication": [{"scheme": "replication", "blocks": workers // n} for n in (2, 3)],
            "queue": [
                {"tasks": n * workers, "backup_after": factor} for n in pieces for factor in backups
            ],
            "coded": [{"scheme": "systematic", "blocks": blocks, "wait_for": blocks}],
        }

    def usual(self, blocks: int) -> float:
        return self.fixed + (1 - self.fixed) * self.workers / blocks


SIMULATED = [
    Cell(12, fixed, trouble, loaded)
    for loaded, fixed, trouble in itertools.product((False, True), (CPU, ACCELERATOR), TROUBLES)
]
LAMBDA = Cell(48, CPU, "lambda")
"""The cell that is emulated."""
DEADLINE = 1.3

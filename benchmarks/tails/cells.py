"""The situations that contenders meet. Times are in units of a plain split's median task."""

import itertools
import random
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bacc._planning.profiles import PROFILES

FIXED = {"divisible": 0.05, "flat": 0.9}
"""The part of that task's time that does not depend on its items."""
TROUBLES = "healthy", "lambda", "stalls", "frozen"
FROZEN = 1, 5
STALL, STALL_CHANCE = 10, 0.01
LOAD = 0.7
WARM_UP = 20
"""Jobs that are not counted."""
GIVE_UP = 100

Settings = dict[str, Any]


class Cell(NamedTuple):
    workers: int
    task: str
    trouble: str
    loaded: bool = False
    """Poisson arrivals. Otherwise one client sends each job as soon as it has the last answer."""

    @property
    def items(self) -> int:
        return 22 * self.workers

    @property
    def unit(self) -> float:
        """In seconds, where it is emulated. It dwarfs what the shared cores add."""
        return 0.5 if self.workers <= 12 else 1.0

    @property
    def frozen(self) -> tuple[int, ...]:
        return FROZEN if self.trouble == "frozen" else ()

    @property
    def titles(self) -> list[str]:
        titles = {"lambda": "Lambda", "frozen": "two frozen", "rested": "stalls, waited out"}
        trouble = titles.get(self.trouble, self.trouble)
        return [f"{self.workers:,}", self.task, trouble]

    def time(self, items: int, draw: random.Random) -> float:
        """Stalls strike in proportion to time, so they favour neither small tasks nor large."""
        usual = FIXED[self.task] + (1 - FIXED[self.task]) * items * self.workers / self.items
        profile = PROFILES["lambda" if self.trouble == "lambda" else "healthy"]
        stalled = self.trouble in ("stalls", "rested") and draw.random() < STALL_CHANCE * usual
        return usual * profile.slowdown(draw.random()) + STALL * stalled

    def gaps(self, jobs: int) -> list[float]:
        """Between Poisson arrivals that keep a plain split's live workers 70% busy."""
        draw, live = random.Random(0), self.workers - len(self.frozen)
        work = sum(self.time(self.items // live, draw) for _ in range(20_000)) / 20_000
        return [draw.expovariate(LOAD / work) for _ in range(jobs)]

    def contenders(self) -> dict[str, list[Settings]]:
        """Each with the settings that it is tuned over. `hedge_after` is in units."""
        workers, blocks = self.workers, self.workers - max(round(self.workers / 12), 2)
        delays = (None, 3, 8) if self.loaded else (1.06, 1.2, None)
        pieces, backups = (1, 2, 4, 8), (0, 1.1, 1.5)
        if workers > 100:  # each setting takes minutes, so try only those near the best at 48
            delays, pieces, backups = delays[1:2], pieces[2:3], backups[:2]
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
                {"tasks": n * (workers - len(self.frozen)), "backup_after": factor}
                for n in pieces
                for factor in backups
            ],
            "coded": [{"scheme": "systematic", "blocks": blocks, "wait_for": blocks}],
        }

    def usual(self, blocks: int) -> float:
        return FIXED[self.task] + (1 - FIXED[self.task]) * self.workers / blocks


def all_cells(loaded: bool) -> list[Cell]:
    return [Cell(*cell, loaded) for cell in itertools.product((12, 48), FIXED, TROUBLES)]


def percentiles(latencies: ArrayLike) -> tuple[float, float]:
    """p50 and p99. Each is one of the latencies, so that an infinite one does no harm."""
    p50, p99 = np.percentile(np.asarray(latencies), [50, 99], method="inverted_cdf")
    return float(p50), float(p99)


STALLS = Cell(12, "divisible", "stalls")
RESTED = Cell(12, "divisible", "rested")
"""The client lets each stall end before its next job, so that every job finds all workers free."""
HEALTHY = Cell(12, "divisible", "healthy")
LAMBDA = Cell(48, "divisible", "lambda")
THOUSAND = Cell(1000, "divisible", "lambda")
DEADLINE = 1.3

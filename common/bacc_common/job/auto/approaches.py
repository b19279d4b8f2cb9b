"""Which way to go when exact results will not fit a deadline: the one that has served best."""

import statistics
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

_TRIES = 2
_MEMORY = 16
_RETRY = 16  # every so many jobs go to the runner-up, whose record may have been bad luck
_CLOSE = 4  # if its squared error is within this factor


class Approach(NamedTuple):
    scheme: str
    spare: float
    """The part of the workers that get mixes."""

    def blocks(self, workers: int) -> int:
        return workers - max(round(self.spare * workers), 1 if self.spare < 0.2 else 2)


PLAIN = Approach("", 0.0)
"""Raw items as when there is time, with those that are late filled in."""

CURVED = Approach("systematic", 0.1), PLAIN, Approach("parity", 0.1)
AFFINE = Approach("parity", 0.1), PLAIN


class Contest:
    """The estimated errors of each approach, for jobs of about one size and deadline."""

    def __init__(self) -> None:
        self._errors: dict[Approach, deque[float]] = {}
        self._jobs = 0

    def choose(self, first: Sequence[Approach], feasible: set[Approach]) -> tuple[Approach, bool]:
        """The next job's approach, and whether it is on trial. More spares must be earned."""
        self._jobs += 1
        entrants = [approach for approach in first if approach in feasible]
        if PLAIN in self._errors and not self._score(PLAIN):  # nothing beats exact
            return PLAIN, False
        coded = sorted((a for a in entrants if a in self._errors and a.scheme), key=self._score)
        entrants += feasible.intersection(more_spares(best) for best in coded[:1])
        for approach in entrants:
            if len(self._errors.get(approach, ())) < _TRIES:
                return approach, len(entrants) > 1
        best, *others = sorted(entrants, key=self._score)
        if (
            self._jobs % _RETRY == 0
            and others
            and self._score(others[0]) < _CLOSE * self._score(best)
        ):
            return others[0], True
        return best, False

    def add(self, approach: Approach, error: float) -> None:
        self._errors.setdefault(approach, deque(maxlen=_MEMORY)).append(min(error, 1.0) ** 2)

    def _score(self, approach: Approach) -> float:
        return statistics.fmean(self._errors[approach])


def more_spares(approach: Approach) -> Approach:
    return approach._replace(spare=0.25)

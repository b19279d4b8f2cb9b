"""Which databases a worker's masters have. Masters meet only here, so here they find a mismatch."""

import math
import time
from collections.abc import Hashable

from bacc_common.errors import UnavailableError
from bacc_common.wire.datasets import DIFFERENT_DATABASES

_CLAIM = 3.0  # seconds, in which a master's heartbeats tell of the database that it has just made


class Databases:
    """The identities of the databases that have datasets, by master.

    A master that is down still counts, for as long as the worker has its address.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, str] = {}
        self._claimed, self._claim_ends = "", -math.inf

    def learn(self, master: Hashable, database: str) -> bool:
        """Note a master's database, and return whether that is news."""
        before, self._known[master] = self._known.get(master, ""), database
        if database == self._claimed:
            self._claimed = ""
        return database != before

    def forget(self, master: Hashable) -> None:
        self._known.pop(master, None)

    def besides(self, master: Hashable) -> list[str]:
        """Return the databases of all other masters."""
        claimed = self._claimed if time.monotonic() < self._claim_ends else ""
        return sorted({claimed, *(own for m, own in self._known.items() if m != master)} - {""})

    def claim(self, database: str) -> None:
        """Admit a new share of this database, so that of two first puts only one can succeed."""
        if {*self.besides(None)} - {database}:
            raise UnavailableError(DIFFERENT_DATABASES)
        if database not in self._known.values():
            self._claimed, self._claim_ends = database, time.monotonic() + _CLAIM

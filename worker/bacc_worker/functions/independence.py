"""Checking that a function gives an item the same result whichever items share its call."""

from collections.abc import Callable

from bacc_common.batch.comparing import depends_on_neighbours, differing, is_varied, telling_calls
from bacc_common.batch.fields import Fields, count_items, form_of, taken
from bacc_common.errors import DependentItemsError, FunctionError

Compute = Callable[[Fields], Fields]
"""A function that computes a batch, and changes neither that nor any earlier reply."""

_REMEMBERED = 4096  # checks


class IndependenceCheck:
    """Makes one function's checks, and remembers the names of those that it has passed.

    The master remembers that too, but learns nothing from a task that has missed its deadline.
    """

    def __init__(self) -> None:
        self._passed: set[str] = set()

    def is_due(self, name: str) -> bool:
        return bool(name) and name not in self._passed

    def checking(self, compute: Compute, batch: Fields, name: str) -> Fields:
        """Compute a batch, and if the check `name` is due, a few of its items again in other calls.

        Raises `DependentItemsError` if one then differs, unless the function is simply random.
        """
        reply = compute(batch)
        if not self.is_due(name) or count_items(batch) < 2:
            return reply
        for rows in telling_calls(reply):
            again = _outcome(compute, some := taken(batch, rows))
            if again is None or depends_on_neighbours(again, reply, rows):
                repeats = (some, again), (batch, reply), (batch, reply)
                if all(_is_same(_outcome(compute, x), before) for x, before in repeats):
                    raise DependentItemsError
                break
        if is_varied(reply):
            self._passed = {*self._passed, name} if len(self._passed) < _REMEMBERED else {name}
        return reply


def _outcome(compute: Compute, batch: Fields) -> Fields | None:
    """Return a batch's reply, or None if the function fails on it."""
    try:
        return compute(batch)
    except FunctionError:
        return None


def _is_same(one: Fields | None, other: Fields | None) -> bool:
    if one is None or other is None:
        return one is other
    return form_of(one) == form_of(other) and not differing(one, other).any()

"""The record of which functions' results have been seen to depend on the other items of a call.

Until a function has passed that check, each of its tasks asks the worker to make it. The verdict
holds for one form of input and one choice of parameters, since `axis=0` can change it.
"""

import hashlib
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

from bacc_common.batch.comparing import FEW_ITEMS, is_varied
from bacc_common.batch.fields import Fields, count_items

UNCHECKED = "the function has not been seen to treat each item by itself, which split=True declares"

Verdicts = dict[Hashable, bool]
"""Whether each check was passed, by its key."""

_MOST_VERDICTS = 4096
_LONG = 16  # entries from which a list counts as data, like an array, and not as a setting


class NeighbourCheck:
    """One job's check that its function treats each item independently of the others.

    `count` is the job's number of items. The outcome goes into `verdicts`, which jobs share.
    """

    def __init__(self, verdicts: Verdicts, key: Hashable, count: int) -> None:
        self._verdicts, self._key, self._count = verdicts, key, count
        self._had_few = False
        self.has_crashed = False
        """Whether one of the job's tasks has ended the function's process."""

    @property
    def verdict(self) -> bool | None:
        """Whether the function's items are independent, or None if that is unknown."""
        return self._verdicts.get(self._key)

    @property
    def is_in_doubt(self) -> bool:
        """Whether some results are from calls with too few items to check, and none has passed."""
        return self._had_few and not self.verdict

    @property
    def needs_sample(self) -> bool:
        """Whether the job's own tasks have shown too little, and other neighbours may show more."""
        return not self.verdict and (self._had_few or self._count >= FEW_ITEMS)

    @property
    def request(self) -> str:
        """The `BatchInfo.check` for a task that starts now."""
        return "" if self.verdict else self._name

    @cached_property
    def _name(self) -> str:
        return hashlib.sha256(repr(self._key).encode()).hexdigest()[:32]

    def add(self, reply: Fields) -> None:
        """Take a reply that the worker has checked. That proves little unless its results vary."""
        self._had_few |= count_items(reply) < min(FEW_ITEMS, self._count)
        if self.verdict is None and is_varied(reply):
            self.conclude(True)

    def conclude(self, independent: bool) -> None:
        if len(self._verdicts) >= _MOST_VERDICTS:
            del self._verdicts[next(iter(self._verdicts))]
        self._verdicts[self._key] = independent


def check_key(fields: Fields, params: Mapping[str, Any]) -> Hashable:
    """Return what two jobs of a function must have in common to share a verdict."""
    form = tuple((name, column.dtype.kind, column.ndim) for name, column in fields.items())
    return form, _outline(params)


def _outline(value: Any) -> Hashable:
    """Describe a parameter by its value if it is a setting, and by its size if it is data."""
    if getattr(value, "ndim", 0):
        return tuple(value.shape)
    if isinstance(value, Mapping):
        return tuple((repr(key), _outline(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return len(value) if len(value) >= _LONG else tuple(map(_outline, value))
    return hash(repr(value))

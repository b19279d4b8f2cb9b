"""Calls that may overlap in threads, of a function that may write every result to one array.

Copying the reply is not enough, because another thread may be writing to it already. So if the
function still holds a reply's memory after a call that overlapped with another, that call is made
again, and its calls take turns for as long as there are any.
"""

import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bacc_common.data.batch import Batch, each, fields_of
from bacc_common.data.conversion import is_tensor


class _Calls:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.running = self.started = 0
        self.take_turns = False


_calls: weakref.WeakValueDictionary[int, _Calls] = weakref.WeakValueDictionary()
_calls_lock = threading.Lock()


def call_apart(
    target: object, batch: Batch, invoke: Callable[[Batch], Any], convert: Callable[[Any], Batch]
) -> Batch:
    """`convert(invoke(batch))` on a copy of `batch`, as arrays that nobody else can reach."""
    with _calls_lock:
        calls = _calls.setdefault(id(getattr(target, "__self__", target)), _Calls())
    while True:
        with calls.changed:
            calls.changed.wait_for(lambda: not (calls.take_turns and calls.running))
            calls.running += 1
            calls.started += 1
            alone, number = calls.running == 1, calls.started
        kept = False
        try:
            given: Batch = each(np.copy, batch)
            inputs = [*fields_of(given).values()]
            returned = invoke(given)
            owners = [*_owners(returned, inputs)]
            reply: Batch = each(np.copy, convert(returned))
            del returned
            kept = any(owner() is not None for owner in owners)
        finally:
            with calls.changed:
                calls.running -= 1
                calls.take_turns |= kept
                alone &= number == calls.started
                calls.changed.notify_all()
        if alone or not kept:
            return reply


def _owners(returned: Any, inputs: list[Any]) -> Iterator[Callable[[], object]]:
    """Weak references to what owns the memory of a result, unless that is the call's input."""
    if isinstance(returned, Mapping | list | tuple):
        for part in returned.values() if isinstance(returned, Mapping) else returned:
            yield from _owners(part, inputs)
    elif is_tensor(returned):
        storage = returned.untyped_storage()
        if all(storage.data_ptr() != array.ctypes.data for array in inputs):
            yield weakref.ref(storage)
    elif isinstance(returned, np.ndarray):
        if isinstance(returned.base, np.ndarray) or is_tensor(returned.base):
            yield from _owners(returned.base, inputs)
        elif isinstance(returned.base, bytearray | memoryview):
            yield lambda: True  # nothing tells whether anybody else holds these
        elif all(returned is not array for array in inputs):
            yield weakref.ref(returned)

"""A call of a runner, as the worker holds it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from bacc_common.batch.fields import Fields
from bacc_common.errors import BaccError
from bacc_worker.runner.lending import Arrays
from bacc_worker.runner.memory import ArrayFile


@dataclass(slots=True, eq=False)
class RunnerCall:
    """A task on its way through a runner: the request, and the answer that is awaited."""

    name: str
    """The name of the function or the model."""
    request: bytes
    """The pickled request."""
    arrays: Arrays
    data: tuple[str, Mapping[str, ArrayFile]] | None = None
    report_after: float = 0.0
    """The seconds after which to tell the master that the call is running, or 0 for never."""
    may_warm_up: bool = False
    """Whether the function's first call in a process is taken to be slow rather than hung."""
    timeout: float | None = None
    """The most seconds for each call of the function. A task may make several calls."""
    running: Callable[[], None] | None = None
    """A callback for when the function is still running after `report_after` seconds."""
    answer: asyncio.Future[Arrays | BaccError] = field(default_factory=asyncio.Future)
    since: float = field(default_factory=time.monotonic)
    has_strikes: bool = False
    """Whether the master has seen this worker fail at work that others then did."""
    is_canary: bool = False
    sample: Fields | None = None
    """A copy of the arrays, if the call may become a canary."""

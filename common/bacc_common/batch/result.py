"""`Result`, which every job returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from bacc_common.batch.arrays import Array

AUTO = "auto"

StopReason = Literal["wait_for", "complete", "tolerance", "patience", "deadline", "exhausted"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The results of a job's items, how accurate they are, and how the job went.

    Its `repr` begins with a word for its quality: "exact", "approximate" if some values are
    estimates, or "incomplete" if some are missing.

    Under a fixed scheme, `responded`, `failures`, `suspects` and `worker_names` refer to shares by
    their numbers, from 0. The scheme `"auto"` has no shares, so there they number the job's
    workers.

    Attributes:
        values: One result for each item, in input order. It is an array, a list or a dict of these,
            depending on what the function returns. If the input had torch tensors, arrays of
            numbers are tensors too.
        error_estimate: The estimated relative L2 error of `values`, or of the worst output if there
            are several. It is infinite if items are missing, or the replies are too few to tell.
            It is an estimate and not a bound.
        item_errors: An array with the estimated L2 error of each item, over all its outputs and in
            their units. It is zero where `exact` is true, and infinite where the error is unknown.
        exact: A boolean array that marks the items whose results are the function's own, up to
            rounding. A worker computed them uncoded, or `"parity"` solved for them.
        missing: A boolean array that marks the items that have no result. Their values are NaN in
            an array of floats, and `None` in a list.
        stop_reason: Why the job stopped. It is `"wait_for"`, `"deadline"` or `"tolerance"` if that
            option was met, `"complete"` if every reply came or every item is exact, `"exhausted"`
            if no more replies could come, and `"patience"` if a fixed scheme gave up on
            stragglers. It is `None` in the interim results of `Client.stream`.
        latency: The seconds from the call to this result.
        explanation: One line that says what `"auto"` did and why, or why a result is not marked as
            exact. It is meant for people, and may be empty.
        audited_error: The relative L2 error that was measured on the audited items. It is `None` if
            the job had no `audit`, or the audit did not come back in time.
        tolerance_met: Whether `error_estimate` reached the job's `tolerance`, or `None` if the job
            had no tolerance.
        scheme: The name of the scheme that ran the job.
        workers: The number of workers that the job was spread over.
        blocks: The number of blocks that the batch was cut into. Under `"auto"`, it is the number
            of different tasks that the job began with.
        responded: The numbers of the shares whose replies were used.
        failures: A dict from a share's number to the reason why its reply could not be used.
        suspects: The numbers of the shares whose replies the option `robust` discarded.
        worker_names: On a cluster, the name of the worker that had each share. The master moves
            slow workers to the shares that matter least, so the order differs between jobs.
        function_version: On a cluster, the version of the function that computed the job. All
            workers of a job have the same version. Elsewhere it is `None`.

    Example:
        The second of four uncoded blocks is lost, so its items are missing.

        >>> import bacc
        >>> x = [1.0, 2.0, 3.0, 4.0]
        >>> result = bacc.simulate("square", x, workers=4, stragglers=[1], scheme="uncoded")
        >>> print(result.values, result.missing, result.responded, result.error_estimate)
        [ 1. nan  9. 16.] [False  True False False] (0, 2, 3) inf
    """

    values: Any = field(repr=False)
    error_estimate: float
    item_errors: Array = field(default_factory=lambda: np.empty(0), repr=False)
    responded: tuple[int, ...]
    stop_reason: StopReason | None
    latency: float = 0.0
    scheme: str
    workers: int
    blocks: int
    exact: Array = field(repr=False)
    missing: Array = field(repr=False)
    audited_error: float | None = None
    tolerance_met: bool | None = None
    failures: Mapping[int, str] = field(default_factory=dict)
    suspects: tuple[int, ...] = ()
    worker_names: tuple[str, ...] = field(default=(), repr=False)
    function_version: str | None = None
    explanation: str = ""

    def __repr__(self) -> str:
        shown = (f"{own.name}={getattr(self, own.name)!r}" for own in fields(self) if own.repr)
        return f"Result({quality_of(self)}, {', '.join(shown)})"


def quality_of(result: Result) -> str:
    """Say in a word how good a result is: "exact", "approximate" or "incomplete"."""
    if result.missing.any():
        return "incomplete"
    return "exact" if result.exact.all() else "approximate"

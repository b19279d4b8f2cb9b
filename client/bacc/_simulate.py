"""A job with no processes and no clock."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

import numpy as np

from bacc._keywords import lists_keywords
from bacc._running import run_here
from bacc._values import as_input, deliver
from bacc_common.data.batch import Batch
from bacc_common.data.checks import check_count, check_stragglers
from bacc_common.errors import BaccError
from bacc_common.functions import Function
from bacc_common.job.options import JobOptions, Options
from bacc_common.job.result import Result
from bacc_common.job.simulated import SimulatedEngine
from bacc_common.job.tasks import Outcome, Task, Work


@lists_keywords(JobOptions)
def simulate(
    f: Callable[..., Any] | str,
    x: Any,
    *,
    workers: int,
    stragglers: Iterable[int] = (),
    **options: Unpack[JobOptions],
) -> Result:
    """Run a job in this process. The shares numbered in `stragglers` never reply.

    `f` maps a batch of items to a batch of results, or names a built-in function or an ONNX file.
    The options:

    - `scheme`: "berrut", "spline", "systematic", "parity", "lagrange", or the baselines
      "uncoded", "replication" and "hedged" (with `fill` "nearest" or "kriging" for their gaps).
      "auto" is exact unless a deadline leaves no time for that.
    - `degree`: that of a polynomial `f`, for "lagrange". With 1, "parity" is exact.
    - `blocks`: how many items are coded together. Each worker does 1/blocks of the work.
    - `arrange`: "similar" groups look-alike items, and "none" consecutive ones.
    - `params`: keyword arguments for `f`.
    - `wait_for`, `tolerance`, `deadline`: when to stop. Here no time passes, and replies arrive
      in a fixed shuffled order.
    - `audit`: measure the error on this many raw items.
    - `robust`: drop up to this many replies that do not fit the others.
    - `points`, `smoothing`, `hedge_after`: see docs/python.md.

    >>> x = np.linspace(-1, 1, 800)
    >>> result = simulate(np.sin, x, workers=12, blocks=8, stragglers=[3, 7])
    >>> bool(np.abs(result.values - np.sin(x)).max() < 0.01), len(result.responded)
    (True, 10)
    """
    began = time.monotonic()
    function, checked = Function(f), Options.of(options)
    lost = check_stragglers(stragglers, check_count("workers", workers))

    def engine(payload: Callable[[Work], Batch], largest: Mapping[str, int]) -> SimulatedEngine:
        def run(task: Task) -> Outcome:
            if task.worker in lost:
                return None
            try:
                return function(payload(task.work), checked.params, largest)
            except BaccError as error:
                return error

        return SimulatedEngine(
            run,
            lambda task: 0.0,
            ranks=np.random.default_rng(0).permutation(workers).tolist(),
            one_by_one=checked.wait_for is not None or checked.tolerance is not None,
        )

    result = run_here(as_input(x), workers, checked, engine, affine=function.is_affine)
    return deliver(result, x, began)

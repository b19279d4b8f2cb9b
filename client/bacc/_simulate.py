"""`simulate`, which runs a job in the caller's process on a virtual clock."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bacc._client import Client
from bacc._keywords import JobOptions, documents_keywords_as, lists_keywords
from bacc._local_job import LocalJob
from bacc_common.batch.checks import check_count, check_stragglers
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import BaccError
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items
from bacc_master.jobs.neighbours import Verdicts
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_worker.functions import Function


@documents_keywords_as(Client.compute)
@lists_keywords(JobOptions)
def simulate(
    f: Callable[..., Any] | str,
    x: Any,
    *,
    workers: int,
    stragglers: Iterable[int] = (),
    **options: Unpack[JobOptions],
) -> Result:
    """Run a job in this process, to see what a scheme returns when some workers never reply.

    It uses the same scheduling and decoding code as a cluster, so the same replies give the same
    values. No time passes in the simulation: replies arrive in a fixed shuffled order, and
    `"auto"` always has time to be exact. The job stops by the rules of `Client.compute`.

    Args:
        f: A callable that maps a batch of items to a batch of results, the name of a built-in
            function, or the path of an ONNX file.
        x: The batch, with the items along its first axis: an array, a torch tensor, a list of any
            items such as texts, a DataFrame, or a dict of these with equal lengths.
        workers: The number of simulated workers.
        stragglers: The workers that never reply, numbered from 0. Under a fixed scheme, worker i
            has share i. If a job on numbers has stragglers and names no scheme, it uses
            `"berrut"`, which is approximate. Defaults to `()`.
        **options: The options of `Client.compute`, such as `scheme`, `blocks` and `params`.

    Returns:
        A `Result`, with one value for each item. Its `latency` is the real time that the call took.

    Raises:
        InputError: The batch or an option is invalid, or every worker is a straggler.
        UnknownFunctionError: `f` is a name, and no built-in function has it.
        FunctionError: The function raised or returned something unusable, and the job could not do
            without those replies.
        UnavailableError: Fewer workers reply than the scheme needs for decoding.

    Example:
        >>> import bacc, numpy as np
        >>> x = np.linspace(-1, 1, 800)
        >>> result = bacc.simulate(np.sin, x, workers=12, blocks=8, stragglers=[3, 7])
        >>> print(len(result.responded), np.abs(result.values - np.sin(x)).max() < 0.01)
        10 True
    """
    began = time.monotonic()
    function, checked = Function(f), Options.of(options)
    lost = check_stragglers(stragglers, check_count("workers", workers))
    checked = replace(checked, asks_for_coding=checked.asks_for_coding or bool(lost))
    job = LocalJob(function, x, workers, checked)

    def run(data: Items | Inputs) -> Result:
        def outcome(task: Task) -> Outcome:
            if task.worker in lost:
                return None
            try:
                return function(data.payload(task.work), job.params, data.task_info())
            except BaccError as error:
                return error

        cluster = SimulatedCluster(
            workers,
            ranks=np.random.default_rng(0).permutation(workers).tolist(),
            one_by_one=data.options.wait_for is not None or checked.tolerance is not None,
        )
        policy = policy_for(data, JobSpec(CostModel()), cluster.workers)
        return cluster.complete(cluster.run(policy, Behaviour(outcome)))

    return job.complete(run, Verdicts(), began)

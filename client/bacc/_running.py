"""A job that is driven from this process, under any scheme."""

from collections.abc import Callable, Hashable, Mapping

from bacc_common.data.batch import Batch
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.planner import Planner
from bacc_common.job.auto.running import AutoRun, SharedEngine
from bacc_common.job.auto.workers import WorkerRecord
from bacc_common.job.coded import CodedJob
from bacc_common.job.inputs import Inputs
from bacc_common.job.loop import drive_blocking, without_loop
from bacc_common.job.options import Options
from bacc_common.job.result import AUTO, Result
from bacc_common.job.tasks import Work

MakeEngine = Callable[[Callable[[Work], Batch], Mapping[str, int]], SharedEngine]
"""Gets the payload of each work, and the magnitudes of inputs that are to become floats."""


def run_here(
    x: Batch,
    workers: int,
    options: Options,
    make_engine: MakeEngine,
    *,
    affine: bool,
    planner: Planner | None = None,
    function: Hashable = None,
) -> Result:
    """A `planner` brings what earlier jobs have shown of the `function`."""
    if options.scheme != AUTO:
        inputs = Inputs(x, workers, options, affine=affine)
        job = CodedJob(inputs, options)
        return drive_blocking(job, make_engine(inputs.payload, inputs.largest_integers))
    slots = [WorkerRecord().slots[0] for _ in range(workers)]
    setup = (planner or Planner()).set_up(function, Items(x), slots, options, affine=affine)
    automatic = setup.build()
    run = AutoRun(setup, automatic, make_engine(automatic.payload, {}))
    try:
        return without_loop(run.result())
    finally:
        run.abandon()

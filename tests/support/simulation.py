"""Automatic jobs on a simulated cluster."""

from collections import namedtuple

import numpy as np

import bacc
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.planner import Planner
from bacc_common.job.auto.running import AutoRun
from bacc_common.job.options import Options
from bacc_common.job.simulated_cluster import JobEngine, SimulatedCluster

Ended = namedtuple("Ended", "result seconds tasks job")
"""`result` may be an error. `tasks` has the worker, the size and the start of each."""


class Simulation:
    """A task takes `seconds(worker, batch)`. Tests may change that and `f` between jobs."""

    def __init__(self, workers, seconds, f=np.sin, decoding=0.0):
        self.seconds, self.f, self.decoding = seconds, f, decoding
        self.broken = ()
        """The workers on which every call raises."""
        self.cluster, self.planner = SimulatedCluster(workers), Planner()

    def job(self, x, **options):
        return self.jobs([0], x, **options)[0]

    def jobs(self, starts, x, affine=False, **options):
        """Jobs at those times from now. It returns once the workers are idle."""
        ended = [None] * len(starts)

        async def run(number):
            await self.cluster.sleep(starts[number])
            ended[number] = await self._run(x, Options("auto", **options), affine)

        for number in range(len(starts)):
            self.cluster.spawn(run(number))
        self.cluster.run()
        return ended

    async def _run(self, x, options, affine):
        slots = [record.slots[0] for record in self.cluster.records]
        setup = self.planner.set_up("f", Items(x), slots, options, affine=affine)
        job = setup.build()

        def outcome(task):
            if task.worker in self.broken:
                return bacc.FunctionError("it is broken")
            try:
                return self.f(job.payload(task.work))
            except bacc.BaccError as error:
                return error

        async def decode():
            before = job.progress.decoded
            result = job.result()
            judged = job.progress.decoded != before and result.error_estimate < np.inf
            await self.cluster.sleep(self.decoding * judged)  # a mean takes no time
            return result

        engine = JobEngine(
            self.cluster, outcome, lambda t: self.seconds(t.worker, job.payload(t.work))
        )
        run = AutoRun(setup, job, engine, self.cluster.now)
        try:
            result = await run.result(decode)
        except bacc.BaccError as error:
            result = error
        self.cluster.spawn(run.see_out())
        tasks = [(t.worker, job.plan.size_of(t), at) for t, at in job.progress.started.items()]
        return Ended(result, engine.now(), tasks, job)

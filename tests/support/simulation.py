"""Jobs on a simulated cluster."""

import math
from collections import namedtuple
from dataclasses import replace

import numpy as np

import bacc
from bacc_common.batch.fields import bare_or_dict, fields_of
from bacc_common.codes.options import Options
from bacc_master.jobs.preparing import prepare
from bacc_master.scheduler.costs import CostModels
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.workers import Worker

Ended = namedtuple("Ended", "result seconds tasks")
"""`result` may be an error. `tasks` has the worker, the size and the start of each."""


class Cluster(SimulatedCluster):
    """Like a real worker, one of these ends an abandoned call that hangs, after some `grace`."""

    grace = math.inf

    def _cancel(self, task):
        worker, _ = self._wanted[task]
        super()._cancel(task)
        if task.executing:
            self.at(self.now() + self.grace, lambda: self._end(worker, task))

    def _end(self, worker, task):
        if task in self._computing[worker]:
            super()._end(worker, task)


class Simulation:
    """A task takes `seconds(worker, batch)`. Tests may change that and `f` between jobs."""

    def __init__(self, workers, seconds, f=np.sin, filling=0.0, **more):
        self.seconds, self.f, self.filling = seconds, f, filling
        self.broken = {}
        """By worker number, the error that every call raises."""
        self.cluster, self.models = Cluster(workers, **more), CostModels()

    def job(self, x, **options):
        return self.jobs([0], x, **options)[0]

    def jobs(self, starts, x, **options):
        """Jobs at those times from now. It returns once the workers are idle."""
        return self.mixed([(start, x, options) for start in starts])

    def mixed(self, jobs):
        """Each job is a start, an input and options."""
        ended = [None] * len(jobs)

        async def run(number, start, x, options):
            await self.cluster.sleep(start)
            ended[number] = await self.run(x, **options)

        for number, job in enumerate(jobs):
            self.cluster.spawn(run(number, *job))
        self.cluster.settle()
        return ended

    def join(self, slots=1):
        self.cluster.dispatcher.join(worker := Worker(slots=slots))
        self.cluster.step_soon()
        return worker

    def policy(self, x, scheme="auto", max_batch=None, **options):
        checked, workers = Options(scheme, **options), [*self.cluster.dispatcher.workers.values()]
        data = prepare(fields_of(x), len(workers), checked)
        spec = JobSpec(
            self.models[data.cost_key],
            arrived=self.cluster.now(),
            row_bytes=data.row_bytes,
            max_batch=max_batch,
            rejoin=10,
        )
        return data, policy_for(data, spec, workers, shared=True)

    async def run(self, x, **options):
        data, policy = self.policy(x, **options)

        def given(task):
            return bare_or_dict(data.payload(task.work))

        def outcome(task):
            if task.worker in self.broken:
                return self.broken[task.worker]
            try:
                return fields_of(self.f(given(task)))
            except bacc.BaccError as error:
                return error

        async def decode(decoder):
            result = decoder()
            kriged = getattr(decoder, "args", [None])[-1] is True  # only then is it thorough
            await self.cluster.sleep(self.filling * kriged)
            return result

        behaviour = Behaviour(outcome, lambda t: self.seconds(t.worker, given(t)))
        try:
            result = await self.cluster.run(policy, behaviour, decode)
            result = replace(result, values=bare_or_dict(result.values))
        except bacc.BaccError as error:
            result = error
        began = policy.spec.arrived
        tasks = [(task.worker, task.size, task.started - began) for task in policy.tasks]
        return Ended(result, self.cluster.now() - began, tasks)

"""Running a function's job on the engine: collecting its replies, and timing each stage."""

import time
from collections.abc import Hashable
from dataclasses import replace

from bacc_common.batch.result import Result
from bacc_common.service.limits import Limits
from bacc_master.execution.encoding import ShareEncoder
from bacc_master.execution.records import recording
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.neighbours import Verdicts
from bacc_master.jobs.replies import Decoder
from bacc_master.metrics import Metrics
from bacc_master.scheduler.costs import CostModels
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.spec import JobSpec
from bacc_master.workers.engine import ClusterEngine, TaskSender
from bacc_master.workers.version_groups import VersionGroup

_REJOIN = 10.0  # seconds that an uncoded job waits for a new worker once it has none


class Collector:
    """Runs the jobs of functions, and keeps what they teach: costs, and verdicts on neighbours."""

    def __init__(self, engine: ClusterEngine, limits: Limits, metrics: Metrics) -> None:
        self.engine, self.metrics, self._limits = engine, metrics, limits
        self.verdicts, self._models = Verdicts(), CostModels()

    def spec(self, request: JobRequest, group: VersionGroup, data: Hashable, size: int) -> JobSpec:
        """Build the scheduling `JobSpec` of a job.

        `data` identifies the kind of items for the cost model, and `size` is one item's bytes on
        the way to a worker.
        """
        function = request.function, group.version
        return JobSpec(
            self._models[function, data],
            function,
            request.arrived,
            self._limits.job_timeout,
            row_bytes=size,
            max_batch=group.max_batch,
            streams=request.interim is not None,
            rejoin=_REJOIN,
            is_part=request.part is not None,
        )

    async def collect(
        self,
        request: JobRequest,
        group: VersionGroup,
        policy: Policy,
        sender: TaskSender,
        received: float,
        small: bool,
        encoder: ShareEncoder | None = None,
    ) -> Result:
        """Run a job that was `received` at that time. If it is `small`, it needs no thread."""
        metrics, sent, decoding = self.metrics, time.monotonic(), 0.0

        async def decode(decoder: Decoder) -> Result:
            nonlocal decoding
            if not decoding:
                request.reservation.reserve(policy.job.item_bytes * policy.job.replies.count)
            began = time.monotonic()
            result = await request.compute(decoder, small)
            decoding += time.monotonic() - began
            return result

        def signed(result: Result) -> Result:
            return replace(
                result,
                latency=time.monotonic() - request.arrived,
                worker_names=tuple(w.name if w else "" for w in policy.result_workers()),
                function_version=group.version,
            )

        offer = request.interim
        interim = offer and (lambda result: offer(signed(result)))
        with recording(metrics, policy):
            result = signed(await self.engine.run(policy, sender, decode, interim))
        if result.failures:
            request.failures[:] = policy.failures().values()
        encoding = encoder.seconds if encoder else 0.0
        stages = {
            "receive": received - request.arrived,
            "arrange": sent - received,
            "encode": encoding,
            "collect": max(time.monotonic() - sent - encoding - decoding, 0),
            "decode": decoding,
        }
        for stage, seconds in stages.items():
            metrics.stages.add(seconds, stage)
        return result

    def recorded(self, result: Result) -> Result:
        """Record the metrics of a job's final result, and return it."""
        self.metrics.duration.add(result.latency, result.scheme)
        self.metrics.replies.add(len(result.responded))
        self.metrics.observe_errors(result)
        return result

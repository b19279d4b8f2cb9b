"""Handling a search request: checking it, scanning for its queries in batches, and the result."""

import time
from contextlib import suppress
from functools import partial

import numpy as np

from bacc_common.batch.arrays import Array, as_floats, first_non_finite
from bacc_common.batch.checks import check_choice, check_count
from bacc_common.batch.ranking import METRICS, NOWHERE
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import DeadlineError, InputError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire import datasets
from bacc_common.wire.frames import Tensors
from bacc_master.datasets.edits import matched
from bacc_master.datasets.scan import Scan
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.execution.records import recording
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.inputs import size_class
from bacc_master.metrics import Metrics
from bacc_master.reservations import admit_reply
from bacc_master.scheduler.costs import CostModels
from bacc_master.scheduler.search import Hits, Holder, Search, SearchWork, Window
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Task
from bacc_master.storage.versions import Version
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import ClusterEngine, TaskSender
from bacc_proto import dataset_pb2
from bacc_proto.worker_pb2 import Call, WorkRequest

_BATCH_QUERIES = 1024  # that are searched for together
_BATCH_HITS = 2**18
_HIT_BYTES = 32  # a place and a merit, and then a row and a score


class Searches:
    """Runs a master's searches."""

    def __init__(self, engine: ClusterEngine, usage: Usage, metrics: Metrics) -> None:
        self._engine, self._usage, self._metrics = engine, usage, metrics
        self._models = CostModels()

    async def run(self, request: JobRequest, data: Snapshot) -> Result:
        """Make one attempt at a search."""
        version, info, (queries, k, metric) = data.version, data.info, _checked(request, data)
        allowed, count = None, version.count - len(version.removed)
        if request.rows is not None:
            allowed = await request.compute(partial(_allowed, version, request.rows), True)
            count = int(np.count_nonzero(allowed))
        k = min(k, count)
        admit_reply(request.reservation, len(queries) * k * _HIT_BYTES)
        step = max(min(_BATCH_QUERIES, _BATCH_HITS // max(k, 1)), 1)
        places, scores, responded, coverage = [], [], set[int](), 1.0
        for start in range(0, len(queries), step):
            scan = Scan(data, queries[start : start + step], k, metric, allowed)
            for rows in scan.spans():
                if time.monotonic() < data.ends:
                    responded |= await self._search(request, data, scan, rows)
            if not (coverage := min(coverage, scan.coverage)):
                causes = sorted(data.errors.values(), key=lambda e: isinstance(e, DeadlineError))
                raise causes[0] if causes else DeadlineError("no item was searched in time")
            places.append(scan.ranking.places)
            scores.append(scan.scorer.scores(scan.ranking.merits))
        hits = np.concatenate(places)
        found = int((hits != NOWHERE).sum(axis=1).min())
        best = np.concatenate(scores)[:, :found]
        if (bad := first_non_finite(best)) is not None:  # whose order would be arbitrary
            raise InputError(f"the scores of query {bad} overflow float64; scale the vectors down")
        is_exact, now = coverage == 1, time.monotonic()
        self._metrics.duration.add(now - request.arrived, info.scheme)
        return Result(
            values={"rows": version.rows_at(hits[:, :found]), "scores": best},
            error_estimate=0.0 if is_exact else np.inf,
            responded=tuple(sorted(responded)),
            stop_reason="complete" if is_exact else "deadline" if now >= data.ends else "exhausted",
            latency=now - request.arrived,
            scheme=info.scheme,
            workers=info.shares,
            blocks=info.blocks,
            exact=np.full(len(queries), is_exact),
            missing=np.zeros(len(queries), bool),
            explanation="" if is_exact else _explain(coverage, now >= data.ends),
        )

    async def _search(
        self, request: JobRequest, data: Snapshot, scan: Scan, rows: range
    ) -> set[int]:
        """Search some rows of all blocks, and return the shares that have replied.

        The shares that it gives up on are noted in the snapshot, and not asked again.
        """
        info, shape = data.info, scan.ranking.places.shape
        model = self._models[info.layout, size_class(scan.queries.nbytes)]
        spec = JobSpec(model, datasets.SEARCH, request.arrived, self._usage.limits.job_timeout)
        holders = {
            share: Holder(worker.record, datasets.raw_block(info, share))
            for share, worker in data.holders.items()
            if share not in data.errors
        }
        deadline = request.options.deadline
        search = Search(spec, deadline, holders, info.blocks, rows, shape, scan.window_rows)

        async def merge(found: list[Hits | Window]) -> None:
            await scan.merge(found)
            reservation.release()

        with (
            Reservation(self._usage) as reservation,
            suppress(DeadlineError),  # of a read of the database; the coverage will tell
            recording(self._metrics, search),
        ):
            sender = TaskSender(partial(_message, data, scan), reservation)
            await self._engine.search(search, sender, merge)
        data.errors |= search.errors
        return search.responded


def _message(
    data: Snapshot, scan: Scan, task: Task, worker: Connection
) -> tuple[WorkRequest, Tensors]:
    work = task.work
    assert isinstance(work, SearchWork)
    [(start, stop)], blocks = work.rows, data.info.blocks
    k = min(scan.ranking.places.shape[1], task.size) if work.is_ranked else 0
    call = Call(
        dataset=data.reference(work.source),
        start=start,
        stop=stop,
        search=dataset_pb2.Search(k=k, metric=scan.metric),
        with_products=work.is_dense,
    )
    tensors = {"input": scan.queries}
    if scan.allowed is not None and work.is_ranked:
        tensors["allowed"] = np.packbits(scan.allowed[work.source % blocks :: blocks][start:stop])
    return WorkRequest(call=call), tensors


def _explain(coverage: float, is_late: bool) -> str:
    cause = "the deadline ran out" if is_late else "too few workers answered"
    return f"only {int(100 * coverage)}% of the items were searched, because {cause}"


def _allowed(version: Version, rows: Array) -> Array:
    """Return a mask of the places that a search may find, up to the end of the last group."""
    allowed = np.zeros(version.count + -version.count % version.info.blocks, bool)
    allowed[version.places_of(rows)] = True
    allowed[version.removed] = False
    return allowed


def _checked(request: JobRequest, data: Snapshot) -> tuple[Array, int, str]:
    """Validate a search request, and return its queries, k and metric."""
    info, search, queries = data.info, request.search, request.queries
    assert search is not None
    assert queries is not None
    check_choice("metric", search.metric, METRICS)
    if request.options != Options(deadline=request.options.deadline):
        raise InputError("a search takes no option but a deadline")
    shape = data.version.forms.get(datasets.ITEMS, (None, ()))[1]
    if len(shape) != 2:
        raise InputError(f"the dataset {info.name} is not a matrix, with a vector for each item")
    if info.scheme not in datasets.EXACT_SCHEMES:
        raise InputError(
            f"{info.scheme} holds only coded shares; put {info.name} with the parity scheme"
        )
    queries = matched(queries, search.columns, info, "", "queries")
    if queries.shape[1:] != shape[1:]:
        raise InputError(
            f"the items of {info.name} are vectors of {shape[1]} values, "
            f"and the queries have shape {queries.shape[1:]}"
        )
    queries = as_floats(queries, "query")
    if (bad := first_non_finite(queries)) is not None:
        raise InputError(f"query {bad} holds NaN or infinity")
    if search.metric == "cosine" and not (has_length := queries.any(axis=1)).all():
        raise InputError(f"query {has_length.argmin()} is all zeros, and so has no cosine")
    return queries, check_count("k", search.k), search.metric

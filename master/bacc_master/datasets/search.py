"""Handling a search request: checking it, scanning for its queries in batches, and the result."""

import time
from functools import partial
from weakref import WeakSet

import numpy as np

from bacc_common.batch.arrays import Array, as_floats, first_non_finite
from bacc_common.batch.checks import check_choice, check_count
from bacc_common.batch.ranking import METRICS, NOWHERE
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import DeadlineError, InputError
from bacc_common.service.limits import Usage
from bacc_common.wire import datasets
from bacc_master.datasets.edits import matched
from bacc_master.datasets.scan import Scan
from bacc_master.datasets.search_rounds import Rounds
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.execution.request import JobRequest
from bacc_master.metrics import Metrics
from bacc_master.storage.versions import Version
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import ClusterEngine

_BATCH_QUERIES = 1024  # that are searched for together
_BATCH_HITS = 2**18
_HIT_BYTES = 32  # a place and a merit, and then a row and a score


class Searches:
    """Runs a master's searches."""

    def __init__(self, engine: ClusterEngine, usage: Usage, metrics: Metrics) -> None:
        self._rounds, self._metrics = Rounds(engine, usage, metrics), metrics
        self._late: WeakSet[Connection] = WeakSet()
        """The workers that were late the last time that they took part in a search."""

    async def run(self, ends: float, request: JobRequest, data: Snapshot) -> Result:
        """Make one attempt at a search."""
        version, info, (queries, k, metric) = data.version, data.info, _checked(request, data)
        allowed, count = None, version.count - len(version.removed)
        if request.rows is not None:
            allowed = await request.compute(partial(_allowed, version, request.rows), True)
            count = int(np.count_nonzero(allowed))
        k = min(k, count)
        request.reservation.admit_reply(None, len(queries) * k * _HIT_BYTES)
        step, holders = max(min(_BATCH_QUERIES, _BATCH_HITS // max(k, 1)), 1), dict(data.holders)
        places, scores, responded, coverage = [], [], set(), 1.0
        for start in range(0, len(queries), step):
            batch = queries[start : start + step]
            run_round = partial(self._rounds.run, request, data, batch, allowed)
            scan = Scan(data, holders, batch, k, metric, run_round, self._late, allowed)
            if not (coverage := min(coverage, await scan.run(ends))):
                causes = sorted(data.errors.values(), key=lambda e: isinstance(e, DeadlineError))
                raise causes[0] if causes else DeadlineError("no item was searched in time")
            places.append(scan.ranking.places)
            scores.append(scan.scorer.scores(scan.ranking.merits))
            responded |= scan.responded
        rows = np.concatenate(places)
        found = int((rows != NOWHERE).sum(axis=1).min())
        rows = version.rows_at(rows[:, :found])
        best = np.concatenate(scores)[:, :found]
        if (bad := first_non_finite(best)) is not None:  # whose order would be arbitrary
            raise InputError(f"the scores of query {bad} overflow float64; scale the vectors down")
        is_exact, now = coverage == 1, time.monotonic()
        self._metrics.duration.add(now - request.arrived, info.scheme)
        return Result(
            values={"rows": rows, "scores": best},
            error_estimate=0.0 if is_exact else np.inf,
            responded=tuple(sorted(responded)),
            stop_reason="complete" if is_exact else "deadline" if now >= ends else "exhausted",
            latency=now - request.arrived,
            scheme=info.scheme,
            workers=info.shares,
            blocks=info.blocks,
            exact=np.full(len(queries), is_exact),
            missing=np.zeros(len(queries), bool),
            explanation="" if is_exact else _explain(coverage, now >= ends),
        )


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

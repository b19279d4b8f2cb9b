"""Running a query on a dataset: a search, or a function on its shares."""

import math
from functools import partial

from bacc_common.batch.result import Result
from bacc_common.service.limits import Usage
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.functions import FunctionQueries
from bacc_master.datasets.placement import decodable
from bacc_master.datasets.queries import Query, run_query
from bacc_master.datasets.search import Searches
from bacc_master.execution.request import JobRequest
from bacc_proto.dataset_pb2 import DatasetReference


class DatasetJobs:
    """Runs a master's jobs on datasets."""

    def __init__(
        self, cache: Cache, searches: Searches, functions: FunctionQueries, usage: Usage
    ) -> None:
        self._cache, self._searches, self._functions = cache, searches, functions
        self._timeout = usage.limits.job_timeout

    async def run(self, request: JobRequest, wanted: DatasetReference) -> Result:
        request.reservation.count_as_unmerged()
        ends = request.arrived + min(request.options.deadline or math.inf, self._timeout)
        if request.search:
            query = Query(partial(self._searches.run, ends), (decodable, decodable))
        else:
            query = await self._functions.query(request, wanted, ends)
        return await run_query(self._cache, wanted.name, request, query, ends)

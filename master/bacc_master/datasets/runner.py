"""Running a query on a dataset: a search, or a function on its shares."""

from bacc_common.batch.result import Result
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.functions import FunctionQueries
from bacc_master.datasets.placement import decodable
from bacc_master.datasets.queries import Query, run_query
from bacc_master.datasets.search import Searches
from bacc_master.execution.request import JobRequest
from bacc_proto.dataset_pb2 import DatasetReference


class DatasetJobs:
    """Runs a master's jobs on datasets."""

    def __init__(self, cache: Cache, searches: Searches, functions: FunctionQueries) -> None:
        self._cache, self._searches, self._functions = cache, searches, functions

    async def run(self, request: JobRequest, wanted: DatasetReference) -> Result:
        request.reservation.count_as_unmerged()
        if request.search:
            query = Query(self._searches.run, (decodable, decodable))
        else:
            query = await self._functions.query(request, wanted)
        return await run_query(self._cache, wanted.name, request, query)

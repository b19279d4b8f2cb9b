"""The state of a master, which the handlers of its RPCs share."""

from functools import partial
from typing import Any

from bacc_common.errors import DeclinedError
from bacc_common.service.inbound import accept
from bacc_common.service.server import Server
from bacc_common.transport.channels import MAY_DECLINE
from bacc_common.wire.frames import M
from bacc_common.wire.stream import MessageStream
from bacc_master.api.inference.calls import Inference
from bacc_master.api.inference.models import Models
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.functions import FunctionQueries
from bacc_master.datasets.reconciler import Reconciler
from bacc_master.datasets.runner import DatasetJobs
from bacc_master.datasets.search import Searches
from bacc_master.execution.collector import Collector
from bacc_master.execution.runner import Jobs
from bacc_master.metrics import Metrics
from bacc_master.reservations import CountedJob, MasterUsage
from bacc_master.storage.catalogue import Catalogue
from bacc_master.storage.database import Database
from bacc_master.workers.engine import ClusterEngine
from bacc_master.workers.registry import Registry


class MasterState:
    """A master's parts, put together."""

    def __init__(self, server: Server, usage: MasterUsage, database: Database) -> None:
        self.limits, self.usage = server.config.limits, usage
        self.metrics = Metrics(server.metrics)
        self.metrics.jobs_in_flight.set_function(lambda: usage.jobs)
        self.metrics.buffered_bytes.set_function(lambda: usage.bytes)
        self.count_bytes = self.metrics.byte_counter("client")
        self.engine = engine = ClusterEngine(self.metrics, usage)
        self.registry = Registry(server.config, self.metrics, engine)
        stall_timeout = self.limits.stall_timeout
        self.cache = Cache(Catalogue(database), self.registry, self.metrics, stall_timeout)
        self.reconciler = Reconciler(self.cache, self.metrics)
        collector = Collector(engine, self.limits, self.metrics)
        self.jobs = Jobs(collector, self.registry)
        searches = Searches(engine, usage, self.metrics)
        functions = FunctionQueries(collector, self.registry, self.jobs)
        self.queries = DatasetJobs(self.cache, searches, functions)
        self.job = partial(CountedJob, usage, self.metrics)
        self.inference = Inference(Models(self.registry, usage), self.jobs, usage, self.metrics)

    def accept(self, context: Any, kind: type[M]) -> MessageStream[M]:
        """Wrap a client's call as a stream, unless it is declined."""
        self.may_decline(context)
        return accept(context, kind, self.limits, self.count_bytes, client=True)

    def may_decline(self, context: Any) -> None:
        """Decline a call if the client allows that and this master is stopping or may lack workers.

        With only some of the workers, a master would do badly what another master does well.
        """
        unfit = self.usage.closed or self.registry.is_awaiting_workers or self.registry.is_outdated
        if unfit and MAY_DECLINE in map(tuple, context.invocation_metadata() or ()):
            raise DeclinedError(workers=len(self.registry.workers))

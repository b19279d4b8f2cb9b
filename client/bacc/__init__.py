"""Run a function on a cluster of workers without waiting for the stragglers.

bacc applies a function to a batch of items, and answers exactly if there is time, or else
approximately from the first replies. It is named for Berrut Approximated Coded Computing, its
first coding scheme. Where to start:

- `LocalCluster` starts a master and workers on this machine, and `Client` connects to a master.
- `Client.compute` runs one batch, optionally with a deadline, and returns a `Result`.
- `Client.map` runs any number of items exactly, and yields their results in order.
- `Client.put` stores vectors on the workers, and `Dataset.search` finds the nearest ones.
- `simulate` and `coded_map` run a job without a bacc cluster.

The names in `__all__` are the public interface, and keep working from release to release. Modules
whose names start with an underscore, and the `bacc_*` packages, are internal. `__version__` is the
installed version, as a string.
"""

from bacc._async_client import AsyncClient
from bacc._client import Client
from bacc._connection.search_call import Hits
from bacc._connection.status import DatasetStatus, Status, WorkerStatus
from bacc._datasets import AsyncDataset, Dataset
from bacc._executors import coded_map
from bacc._local.cluster import LocalCluster
from bacc._simulate import simulate
from bacc._training.trainer import Trainer
from bacc_common import __version__
from bacc_common.batch.result import Result
from bacc_common.codes.bounds import (
    error_bound,
    lebesgue_bound,
    lebesgue_constant,
    lebesgue_function,
)
from bacc_common.errors import (
    AccessError,
    BaccError,
    DeadlineError,
    FunctionError,
    InputError,
    LimitError,
    UnavailableError,
    UnknownFunctionError,
)
from bacc_common.transport.access import Tls
from bacc_worker.delays import Delay
from bacc_worker.functions import function

__all__ = [
    "AccessError",
    "AsyncClient",
    "AsyncDataset",
    "BaccError",
    "Client",
    "Dataset",
    "DatasetStatus",
    "DeadlineError",
    "Delay",
    "FunctionError",
    "Hits",
    "InputError",
    "LimitError",
    "LocalCluster",
    "Result",
    "Status",
    "Tls",
    "Trainer",
    "UnavailableError",
    "UnknownFunctionError",
    "WorkerStatus",
    "__version__",
    "coded_map",
    "error_bound",
    "function",
    "lebesgue_bound",
    "lebesgue_constant",
    "lebesgue_function",
    "simulate",
]

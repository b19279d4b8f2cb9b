"""`LocalCluster`, a real cluster of processes on this machine."""

import os
import shutil
import sys
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, Self

from bacc._client import Client
from bacc._local.process import Child
from bacc_common.batch.checks import check_choice, check_count, check_name
from bacc_common.errors import InputError
from bacc_common.service.limits import Limits
from bacc_common.service.resources import available_cpus
from bacc_common.transport.access import Access
from bacc_worker.delays import Delay
from bacc_worker.functions import Code, PickledCode, onnx_file, pickled

Callables = Mapping[str, Callable[..., Any]]
Functions = Mapping[str, Callable[..., Any] | str | os.PathLike[str]]


class LocalCluster:
    """A real cluster on this machine: a master and workers, each in a child process.

    The constructor returns when all workers are ready. The processes talk gRPC on the loopback
    interface, and need Linux or macOS. They end when you leave the `with` block or call `close`,
    and also when your own process ends, even if it is killed.

    Args:
        workers: The number of workers. They are numbered from 0. Defaults to `4`.
        functions: The functions that jobs can name, as a dict by name. Each is a callable that maps
            a batch of items to a batch of results, a PyTorch module, or the path of an ONNX file.
            Lambdas and functions from a notebook work. Defaults to `None`, which leaves only the
            built-in functions.
        models: The models that `Client.trainer` can name, as a dict by name. Each is a factory: a
            callable that returns a new `torch.nn.Module`. Defaults to `None`, which leaves only
            the built-in `"lenet"`.
        delays: Emulated stragglers, as a dict from a worker's number to the time that it waits
            before each task, in seconds or as a `Delay`. Defaults to `None`, for no delays.
        token: A shared secret that clients must present. Defaults to `None`, for no token.
        limits: The master's limits as a dict, such as `{"max_jobs": 8, "job_timeout": 60}`.
            docs/reference/operations.md lists them. Defaults to `None`, for the usual limits.
        store: Where the master keeps datasets: a folder, or the URL of a PostgreSQL database. A
            later cluster with the same `store` has them too. Defaults to `None`, for a temporary
            folder that `close` deletes.

    Attributes:
        address: The master's `host:port`, to be passed to `Client`.
        metrics_url: The URL of the master's Prometheus metrics. `Client.status` gives the URLs of
            the workers' metrics.

    Raises:
        InputError: An argument is invalid, or a function cannot be pickled for the workers.
        FunctionError: A function's warm-up has failed.
        UnavailableError: A process could not be started, or ended while it was starting.

    Example:
        >>> import bacc
        >>> functions = {"shout": lambda texts: [text.upper() for text in texts]}
        >>> with bacc.LocalCluster(2, functions=functions) as cluster:
        ...     with bacc.Client(cluster.address) as client:
        ...         print(client.compute("shout", ["hello", "world"]).values)
        ['HELLO', 'WORLD']
    """

    address: str
    metrics_url: str

    def __init__(
        self,
        workers: int = 4,
        *,
        functions: Functions | None = None,
        models: Callables | None = None,
        delays: Mapping[int, float | Delay] | None = None,
        token: str | None = None,
        limits: Mapping[str, float] | None = None,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        from bacc_common.service.server import ServerConfig

        check_count("workers", workers)
        self._delays = _checked_delays(delays or {}, workers)
        self._code = self._pack(functions or {}, models or {})
        for name in limits or {}:
            check_choice("limit", name, [limit.name for limit in fields(Limits)])
        self._config = ServerConfig(access=Access(token))
        master_config = replace(self._config, limits=Limits(**(limits or {})))  # type: ignore[arg-type]
        self._threads = max(available_cpus() // workers, 1)
        self._children: list[Child] = []
        temporary = Path(tempfile.gettempdir(), f"bacc-{uuid.uuid4().hex}")  # made at the first put
        self._finalizer = weakref.finalize(self, _end, self._children, os.getpid(), temporary)
        try:
            for role in ["master"] + ["worker"] * workers:
                self._children.append(Child(role, self._threads))
            self._children[0].send(master_config, os.fspath(store or temporary))
            ports = self._children[0].report()
            self.address = f"127.0.0.1:{ports['port']}"
            self.metrics_url = f"http://127.0.0.1:{ports['metrics_port']}/metrics"
            for number in range(workers):
                self._instruct(number)
            for child in self._children[1:]:
                child.report()
            self._warn_of_versions(functions or {})
        except BaseException:
            self.close()
            raise

    @property
    def master_pid(self) -> int:
        """The process id of the master."""
        return self._children[0].pid

    @property
    def worker_pids(self) -> tuple[int, ...]:
        """The process ids of the workers by number, for experiments that kill or freeze one."""
        return tuple(child.pid for child in self._children[1:])

    def restart_worker(self, number: int) -> None:
        """Kill a worker if it is alive, start a new one in its place, and wait until it is ready.

        Args:
            number: The worker's number, from 0. The new worker has the same functions and delay.

        Raises:
            InputError: There is no such worker, or the cluster is closed.
        """
        if not self._finalizer.alive:
            raise InputError("this cluster is closed")
        _check_worker(number, len(self.worker_pids))
        old = self._children[number + 1]
        old.kill()
        old.reap()
        self._children[number + 1] = Child("worker", self._threads)
        self._instruct(number)
        self._children[number + 1].report()

    def close(self) -> None:
        """Kill the master and the workers, and wait for them to end.

        Without a `store`, the datasets are deleted.
        """
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _warn_of_versions(self, functions: Functions) -> None:
        with Client(self.address, token=self._config.access.token or "") as client:
            workers = client.status().workers if functions else ()
        for name in functions:
            if len({worker.function_versions[name] for worker in workers}) > 1:
                message = (
                    f"the workers have loaded {name!r} with different weights, so a job will use "
                    "only some of them; seed or load the weights, or pass the model itself"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _instruct(self, number: int) -> None:
        from bacc_worker.lifecycle import WorkerConfig

        worker = WorkerConfig(
            self.address, f"worker-{number}", code=self._code, delay=self._delays[number]
        )
        self._children[number + 1].send(sys.path, self._config, worker)

    def _pack(self, functions: Functions, models: Callables) -> Code | PickledCode:
        import cloudpickle

        for kind, callables in ("function", functions), ("model", models):
            if not isinstance(callables, Mapping):
                raise InputError(f"{kind}s must map names to callables, as in {{'score': f}}")
            for name, target in callables.items():
                check_name(kind, name)
                if not (callable(target) or (kind == "function" and onnx_file(target))):
                    raise InputError(
                        f"the {kind} {name!r} is {target!r:.80}, which is not callable"
                        + (" and no .onnx file" if kind == "function" else "")
                    )
        both = {name: onnx_file(f) or f for name, f in functions.items()}, dict(models)
        hidden = _unimportable_modules([*functions.values(), *models.values()])
        for module in hidden:
            cloudpickle.register_pickle_by_value(module)
        try:
            return PickledCode(pickled(both))
        except Exception as error:
            raise InputError(f"cannot hand the functions to the workers: {error}") from error
        finally:
            for module in hidden:
                cloudpickle.unregister_pickle_by_value(module)


def _unimportable_modules(callables: list[object]) -> set[Any]:
    """Find the modules of `callables` that were loaded from files which no import would find."""
    names = {getattr(target, "__module__", None) or "" for target in callables} - {"__main__"}
    return {
        sys.modules[name]
        for name in names
        if getattr(sys.modules.get(name), "__file__", None)
        and PathFinder.find_spec(name.partition(".")[0]) is None
    }


def _checked_delays(delays: Mapping[int, float | Delay], workers: int) -> list[Delay]:
    if not isinstance(delays, Mapping):
        raise InputError("delays must map worker numbers to seconds, as in {3: 2.0}")
    for number in delays:
        _check_worker(number, workers)
    chosen = (delays.get(number, 0.0) for number in range(workers))
    return [delay if isinstance(delay, Delay) else Delay(delay) for delay in chosen]


def _check_worker(number: int, workers: int) -> None:
    if check_count("a worker number", number, least=0) >= workers:
        raise InputError(f"there is no worker {number}: they are numbered 0 to {workers - 1}")


def _end(children: list[Child], owner: int, temporary: Path) -> None:
    if os.getpid() != owner:  # a fork, such as a DataLoader's worker, is exiting
        return
    for child in children:
        child.kill()
    for child in children:
        child.reap()
    shutil.rmtree(temporary, ignore_errors=True)

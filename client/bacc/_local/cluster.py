"""A real cluster on this machine."""

import os
import sys
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from importlib.machinery import PathFinder
from typing import Any, Self

from bacc._client import Client
from bacc._local.process import Child
from bacc_common.data.checks import check_choice, check_count, check_name
from bacc_common.errors import InputError
from bacc_common.functions import Code, PickledCode, onnx_file, pickled
from bacc_common.service.limits import Limits
from bacc_common.service.resources import available_cpus
from bacc_common.transport.access import Access
from bacc_worker.delays import Delay

Callables = Mapping[str, Callable[..., Any]]
Functions = Mapping[str, Callable[..., Any] | str | os.PathLike[str]]


class LocalCluster:
    """A master and `workers` worker processes that talk gRPC on loopback. Ready when it returns.

    - `functions`: callables, PyTorch modules or the paths of ONNX files by name, beside the
      built-in ones. Lambdas and notebook functions work.
    - `models`: factories of models to train, by name.
    - `delays`: seconds or a `Delay`, by worker number.
    - `token`: a token that clients must give.
    - `limits`: the master's limits by name, such as `{"max_jobs": 8}`.

    The processes end with `close`, or when this process does, however it ends.
    """

    address: str
    metrics_url: str
    """The master's Prometheus metrics. `Client.status` has the workers'."""

    def __init__(
        self,
        workers: int = 4,
        *,
        functions: Functions | None = None,
        models: Callables | None = None,
        delays: Mapping[int, float | Delay] | None = None,
        token: str | None = None,
        limits: Mapping[str, float] | None = None,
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
        self._finalizer = weakref.finalize(self, _end, self._children, os.getpid())
        try:
            for role in ["master"] + ["worker"] * workers:
                self._children.append(Child(role, self._threads))
            self._children[0].tell(master_config)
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
        return self._children[0].pid

    @property
    def worker_pids(self) -> tuple[int, ...]:
        """By worker number, for experiments that kill or freeze a worker."""
        return tuple(child.pid for child in self._children[1:])

    def restart_worker(self, number: int) -> None:
        """Kill a worker if it is still alive, start it afresh, and wait until it has registered."""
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
        from bacc_worker.service import WorkerConfig

        worker = WorkerConfig(
            self.address, f"worker-{number}", code=self._code, delay=self._delays[number]
        )
        self._children[number + 1].tell(sys.path, self._config, worker)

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
    """The modules of `callables` that were loaded from a file which no import would find."""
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


def _end(children: list[Child], owner: int) -> None:
    if os.getpid() != owner:  # a fork, such as a DataLoader's worker, is exiting
        return
    for child in children:
        child.kill()
    for child in children:
        child.reap()

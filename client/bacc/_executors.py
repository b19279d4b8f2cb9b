"""`coded_map`, which runs a job on a `concurrent.futures` executor, Dask or Ray."""

import math
import pickle
import queue
import sys
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from functools import cached_property
from typing import Any, Unpack

from bacc._client import Client
from bacc._connection.blocking import run_blocking
from bacc._keywords import JobOptions, documents_keywords_as, lists_keywords
from bacc._local_job import LocalJob
from bacc_common.batch.checks import check_count
from bacc_common.batch.fields import Fields
from bacc_common.batch.info import BatchInfo
from bacc_common.batch.result import Result
from bacc_common.codes.options import DEFAULT_TIMEOUT, Options
from bacc_common.errors import (
    BaccError,
    CrashError,
    FunctionError,
    InputError,
    UnavailableError,
    describe,
)
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items
from bacc_master.jobs.neighbours import Verdicts
from bacc_master.scheduler.costs import CostModels
from bacc_master.scheduler.engine import Engine
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.sources import JobSource
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.scheduler.workers import Worker
from bacc_worker.functions import Function, pickled, undeclared

_RAY_GRACE = 0.25  # seconds
_CRASHES = ("WorkerCrashedError", "KilledWorker")  # Ray's and Dask's
_thread = threading.local()
_verdicts: weakref.WeakKeyDictionary[Any, Verdicts] = weakref.WeakKeyDictionary()


@documents_keywords_as(Client.compute)
@lists_keywords(JobOptions)
def coded_map(
    f: Callable[..., Any] | str,
    x: Any,
    *,
    executor: Any,
    workers: int,
    **options: Unpack[JobOptions],
) -> Result:
    """Run a job on a thread pool, a process pool, Dask or Ray, without waiting for stragglers.

    It needs no bacc cluster, but the executor's processes must have bacc installed. The job stops
    by the rules of `Client.compute`, and a `deadline` counts from this call. Tasks that are no
    longer needed are cancelled, although most executors cannot stop a task that has begun.

    Args:
        f: A callable that maps a batch of items to a batch of results, the name of a built-in
            function, or the path of an ONNX file. Lambdas work on process pools too.
        x: The batch, with the items along its first axis: an array, a torch tensor, a list of any
            items such as texts, a DataFrame, or a dict of these with equal lengths.
        executor: A `concurrent.futures.Executor`, a Dask `Client`, or `"ray"` after `ray.init()`.
        workers: The number of tasks to run at once, each of which stands for a worker. The
            executor should be able to run at least that many in parallel.
        **options: The options of `Client.compute`, such as `scheme`, `blocks` and `params`.

    Returns:
        A `Result`, with one value for each item.

    Raises:
        InputError: The batch, the executor or an option is invalid.
        UnknownFunctionError: `f` is a name, and no built-in function has it.
        FunctionError: The function raised, crashed or returned something unusable, and the job
            could not do without those replies.
        DeadlineError: The time ran out before there was a result to give.
        UnavailableError: The executor accepts no tasks, or has lost too many.

    Example:
        >>> import bacc, numpy as np
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> x = np.linspace(-1, 1, 800)
        >>> with ThreadPoolExecutor(6) as pool:
        ...     result = bacc.coded_map(np.sin, x, executor=pool, workers=6, wait_for=5)
        >>> print(np.abs(result.values - np.sin(x)).max() < 0.01)
        True
    """
    began = time.monotonic()
    checked = Options.of(options)
    function = Function(f)
    count = check_count("workers", workers)
    job = LocalJob(function, x, count, checked)
    backend = _backend(executor, _Call(function, job.params))
    if not hasattr(_thread, "models"):
        _thread.models = CostModels()

    def run(data: Items | Inputs) -> Result:
        model = _thread.models[_identity(f, executor), data.cost_key]
        most = function.settings.max_batch
        spec = JobSpec(model, "", began, row_bytes=data.row_bytes, max_batch=most)
        engine = _ExecutorEngine(backend, count)
        policy = policy_for(data, spec, [*engine.dispatcher.workers.values()])
        return engine.complete(policy, data)

    verdicts = Verdicts()
    with suppress(TypeError):  # a callable without weak references is checked in every job
        verdicts = _verdicts.setdefault(f, verdicts)
    return job.complete(run, verdicts, began)


def _identity(f: Callable[..., Any] | str, executor: Any) -> tuple[Any, ...]:
    """Return the key under which a function's task times are remembered between jobs.

    It uses the function's code, because a lambda is a new object at each call.
    """
    f = undeclared(f)
    code = f if isinstance(f, str) else getattr(f, "__code__", None) or id(f)
    return code, id(getattr(f, "__self__", None)), type(executor)


class _ExecutorEngine(Engine[Items | Inputs]):
    """Runs one job on an executor.

    The executor places the tasks, so a worker here is only a slot.
    """

    def __init__(self, backend: "_Backend", slots: int) -> None:
        super().__init__()
        for _ in range(slots):
            self.dispatcher.join(Worker())
        self._backend, self._is_woken = backend, False
        self._futures: dict[Task, Future[Fields]] = {}
        self._done: queue.SimpleQueue[Task] = queue.SimpleQueue()

    def complete(self, policy: Policy, data: Items | Inputs) -> Result:
        """Run the job without an event loop, and cancel the tasks that are left at its end."""
        try:
            return run_blocking(self.run(policy, data))
        finally:
            for task in [*self._futures]:
                self._cancel(task)

    def now(self) -> float:
        return time.monotonic()

    def step_soon(self) -> None:
        """Do nothing, because `_wait` always begins with a scheduling step."""

    def _start(self, task: Task, call: Items | Inputs) -> None:
        done, future = self._done, self._backend.submit(call.payload(task.work), call.task_info())
        self._futures[task] = future
        future.add_done_callback(lambda _: done.put(task))

    def _cancel(self, task: Task) -> None:
        self._backend.cancel(self._futures.pop(task))

    def _wake(self, job: JobSource) -> None:
        self._is_woken = True

    async def _wait(self, job: JobSource) -> None:
        self._is_woken, until = False, -math.inf
        while not self._is_woken:
            with suppress(queue.Empty):
                task = self._done.get(timeout=min(max(until - self.now(), 0), DEFAULT_TIMEOUT))
                while True:  # take all that is there before the next step
                    if future := self._futures.pop(task, None):
                        self._finish(task, _outcome(future))
                    task = self._done.get_nowait()
            for task, future in self._futures.items():
                task.executing |= future.running()
            until = self._step()


def _outcome(future: Future[Fields]) -> Outcome:
    """Convert a finished future to its reply, or to the bacc error that describes its failure."""
    error = CancelledError() if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    cause = getattr(error, "cause", error)  # Ray wraps what a task raises
    if isinstance(cause, BaccError):
        return cause
    if isinstance(cause, KeyboardInterrupt):
        return FunctionError(f"the function raised {describe(cause)}")
    if type(error).__name__ in _CRASHES:
        return CrashError(f"the function's process ended: {describe(error)}")
    return UnavailableError(f"a task was lost to {describe(error)}")


class _Call:
    """A function with its parameters, which plain pickle can send even if it is a lambda."""

    def __init__(self, function: Function, params: Mapping[str, Any]) -> None:
        self._function, self._params = function, params

    def __call__(self, share: Fields, info: BatchInfo, unique: str = "") -> Fields:
        """Compute one share. `unique` stops an executor such as Dask's from merging equal tasks."""
        return self._function(share, self._params, info)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_call, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickled(vars(self))


def _load_call(state: bytes) -> _Call:
    call = object.__new__(_Call)
    vars(call).update(pickle.loads(state))
    return call


class _Futures:
    """Submits and cancels tasks on a `concurrent.futures.Executor`."""

    def __init__(self, executor: Executor, call: _Call) -> None:
        self._executor, self._call = executor, call

    def submit(self, share: Fields, info: BatchInfo) -> Future[Fields]:
        try:
            return self._executor.submit(self._call, share, info, uuid.uuid4().hex)
        except (BrokenExecutor, RuntimeError) as error:
            raise UnavailableError(f"the executor takes no work: {error}") from error

    def cancel(self, future: Future[Fields]) -> None:
        future.cancel()


class _Ray:
    """Submits and cancels tasks on a running Ray cluster."""

    def __init__(self, call: _Call) -> None:
        self._ray = sys.modules.get("ray")
        if self._ray is None or not self._ray.is_initialized():
            raise InputError("executor='ray' needs a running Ray: call ray.init() first")
        self._call = self._ray.put(call)
        # Coding replaces retries, which would only bring the reply when it is no longer wanted.
        self._remote = self._ray.remote(max_retries=0)(_run_call)
        self._references: dict[Future[Fields], Any] = {}

    def submit(self, share: Fields, info: BatchInfo) -> Future[Fields]:
        reference = self._remote.remote(self._call, share, info)
        future: Future[Fields] = reference.future()
        self._references[future] = reference
        return future

    def cancel(self, future: Future[Fields]) -> None:
        # Ray can abort the whole driver if a task is cancelled just as it ends, and most leftover
        # tasks end right about now.
        timer = threading.Timer(_RAY_GRACE, self._cancel_now, [self._references.pop(future)])
        timer.daemon = True
        future.add_done_callback(lambda _: timer.cancel())
        timer.start()

    def _cancel_now(self, reference: Any) -> None:
        assert self._ray is not None
        if self._ray.is_initialized():
            self._ray.cancel(reference)


def _run_call(call: _Call, share: Fields, info: BatchInfo) -> Fields:
    return call(share, info)


_Backend = _Futures | _Ray


def _backend(executor: Any, call: _Call) -> _Backend:
    if executor == "ray" or getattr(executor, "__name__", None) == "ray":
        return _Ray(call)
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # spares Dask hashing every share
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, a Dask Client or 'ray', "
            f"not {executor!r:.80}"
        )
    return _Futures(executor, call)

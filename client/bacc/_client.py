"""`Client`, the blocking interface to a cluster."""

from collections.abc import Generator, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, Unpack

from bacc._connection.bidi_call import BidiRoute
from bacc._connection.blocking import iterate_blocking, run_blocking
from bacc._connection.put_call import PutCall
from bacc._connection.session import BaseClient
from bacc._connection.status import Status, public_status
from bacc._datasets import Dataset
from bacc._keywords import JobOptions, documents_keywords_as, lists_keywords
from bacc._mapping.items import item_results
from bacc._mapping.job import MapJob
from bacc._mapping.reading import reader_of
from bacc._mapping.sending import PartSender
from bacc._training.trainer import Trainer, TrainerOptions
from bacc_common.batch.result import Result

if TYPE_CHECKING:
    import torch


class Client(BaseClient):
    """A connection to a cluster, through which you run jobs, store datasets and train models.

    Several threads may share one client. It connects at the first call, so an address at which no
    master listens raises `UnavailableError` then. Use it in a `with` block, or call `close`.

    Any call may raise `AccessError` if the token is missing or wrong, and raises `InputError` once
    the client is closed.

    Args:
        address: The master's `host:port`. For several masters, separate their addresses with
            commas, or give a DNS name that resolves to all of them. Calls then go to the masters
            in turn, and a job fails over to another if its master dies, shuts down or freezes.
            Defaults to `"127.0.0.1:50051"`.
        token: The cluster's shared secret. Defaults to `None`, which reads the environment
            variable `BACC_TOKEN`.
        tls: The certificates for an encrypted connection, as a `Tls`. Defaults to `None`, for an
            unencrypted connection.

    Attributes:
        address: The masters' addresses, with commas between them.

    Raises:
        InputError: The address or the token is malformed.

    Example:
        >>> import bacc
        >>> with bacc.LocalCluster(2) as cluster, bacc.Client(cluster.address) as client:
        ...     print(client.compute("square", [1.0, 2.0, 3.0]).values)
        [1. 4. 9.]
    """

    _blocking = True

    @lists_keywords(JobOptions)
    def compute(self, function: str, x: Any, **options: Unpack[JobOptions]) -> Result:
        """Apply one of the workers' functions to a batch, without waiting for stragglers.

        With no option, the result is what the function would give in your own process. The scheme
        decides how the batch is spread over the workers, and when the job stops.

        Under `"auto"`, the default, the work of a late or lost worker is retried on other workers,
        and the job stops when every item has its exact result. It stops earlier only at a
        `deadline` or a `tolerance`. It then fills in the late items from the results of similar
        items, or marks them as missing if the items or results are not numbers. With neither
        option, the result is exact or the call raises.

        Every other scheme is fixed: it cuts the batch into `blocks` equal blocks, and sends each
        worker one share, which is a block or a linear combination of blocks. The job stops when
        the first of `wait_for`, `deadline` and `tolerance` is met, when every item is exact, or
        when no more replies can come. With none of those three options, it also gives up on
        stragglers: once half of the workers have replied and every item has a result, it waits
        for the next reply as long as the job has taken so far, and at least 0.25 s.

        Approximation is asked for: by a `deadline`, a `tolerance` or a `scheme`. A job on numbers
        that names no scheme but gives `wait_for`, `blocks`, `arrange`, `points` or `robust` uses
        the paper's, `"berrut"`, which approximates every item. For each keyword option, `None`
        selects the default.

        Args:
            function: The name under which the workers have the function. Code never crosses the
                network: give it to `LocalCluster` or to `bacc worker --function`. Every worker has
                some built-in functions, such as `"sin"`, `"tanh"` and `"dot"`.
            x: The batch, with the items along its first axis: an array, a torch tensor, a list of
                any items such as texts, a DataFrame, or a dict of these with equal lengths.

        Keyword Args:
            scheme: `"auto"`, a coded scheme (`"berrut"`, `"spline"`, `"systematic"`, `"parity"` or
                `"lagrange"`), or an uncoded baseline (`"uncoded"`, `"replication"` or `"hedged"`).
                docs/reference/schemes.md compares them. Defaults to `None`, which is `"auto"`
                unless another option asks for `"berrut"`.
            params: Keyword arguments for the function, the same for all items. They may be
                numbers, text, bytes, arrays, tensors, and lists or dicts of these. Defaults to
                `{}`.
            deadline: Stop after this many seconds, counted from the job's arrival at the master.
                `"auto"` returns its result by then, and a fixed scheme starts decoding then.
                Defaults to `None`, which leaves only the master's `job_timeout`, usually 600 s.
            tolerance: Stop as soon as `Result.error_estimate`, the estimated relative L2 error, is
                at most this. Defaults to `None`, for no such rule.
            wait_for: Stop as soon as this many usable replies have come. For fixed schemes only.
                Defaults to `None`, for no such rule.
            blocks: The number of blocks, at most 2,048. Each worker does 1/`blocks` of the work,
                so fewer blocks mean more redundancy. For fixed schemes only. Defaults to `None`,
                which is two thirds of the workers. For `"replication"` it is half of them, for
                `"uncoded"` and `"hedged"` all, and for `"lagrange"` as many blocks as two thirds
                of the workers can decode.
            arrange: Which items are coded together. `"similar"` combines items that resemble each
                other, which lowers the error. `"none"` combines consecutive items, as the paper
                does. `"auto"` ignores this option. Defaults to `"similar"`.
            audit: Also compute this many randomly chosen items uncoded, and report the error on
                them as `Result.audited_error`. Defaults to `0`.
            robust: Discard up to this many replies that do not fit the others, as from a faulty
                worker. For fixed schemes on numbers only. Defaults to `0`.
            degree: The function's degree, if it is a polynomial. `"lagrange"` requires it. For
                `"parity"`, 1 states that the function is affine, so that any `blocks` replies give
                the exact result. `"auto"` accepts and ignores 1. Defaults to `None`, for unknown.
            points: The interpolation nodes of `"berrut"`, `"spline"` and `"lagrange"`, which are
                `"chebyshev"` or `"equidistant"`. Defaults to `"chebyshev"`.
            smoothing: The weight of the roughness penalty of `"spline"`. Raise it for a noisy
                function. Defaults to `0.0`.
            fill: What a baseline gives the items of a block that no worker answered. `"none"`
                leaves them missing, `"nearest"` copies the result of the nearest answered item,
                and `"kriging"` interpolates between answered items. Defaults to `"none"`.
            hedge_after: The seconds after which `"hedged"` retries a late block on another worker.
                Defaults to `None`, which is once its time is an outlier, as under `"auto"`.

        Returns:
            A `Result`. Its `values` has one result for each item, in input order. Its `exact` and
            `error_estimate` say how good those are, and `stop_reason` says why the job stopped.

        Raises:
            InputError: The batch or an option is invalid, or an option does not apply to the
                scheme.
            UnknownFunctionError: No worker has a function of that name.
            FunctionError: The function raised, crashed, timed out or returned something unusable,
                and the job could not do without those replies.
            DeadlineError: The time ran out before there was a result to give.
            UnavailableError: No master can be reached, or too few workers are left.
            LimitError: The job exceeds a limit of the cluster, or the cluster is overloaded.

        Example:
            Worker 0 is an emulated straggler, which waits for a minute before each task.

            >>> import bacc, numpy as np
            >>> x = np.linspace(0, 1, 1000)
            >>> with bacc.LocalCluster(4, delays={0: 60}) as cluster:
            ...     with bacc.Client(cluster.address) as client:
            ...         retried = client.compute("sin", x)
            ...         coded = client.compute("sin", x, scheme="berrut", wait_for=3)
            >>> print(retried.stop_reason, np.allclose(retried.values, np.sin(x)))
            complete True
            >>> print(coded.stop_reason, np.abs(coded.values - np.sin(x)).max() < 0.01)
            wait_for True
        """
        return run_blocking(self._session.compute(function, x, options))

    @documents_keywords_as(compute)
    @lists_keywords(JobOptions)
    def stream(
        self, function: str, x: Any, **options: Unpack[JobOptions]
    ) -> Generator[Result, None, None]:
        """Run a job as `Client.compute` does, and yield a new result as more replies arrive.

        Use it to show a first answer early, or to decide for yourself when a result is good enough.
        Closing the generator cancels the job. Unless you give a `deadline` or `wait_for`, a fixed
        scheme waits longer for stragglers than in `Client.compute`: ten times as long as the job
        has taken so far, and at least 5 s.

        Args:
            function: The name under which the workers have the function.
            x: The batch: an array, a torch tensor, a list of any items, a DataFrame, or a dict of
                these.
            **options: The options of `Client.compute`, such as `scheme` and `deadline`.

        Yields:
            A `Result` for the whole batch, from the replies so far. Only the last result has a
            `stop_reason`. In the earlier ones, some items may be marked as `missing`.

        Raises:
            BaccError: The same errors as from `Client.compute`, while you iterate.

        Example:
            >>> import bacc, numpy as np
            >>> with bacc.LocalCluster(3) as cluster, bacc.Client(cluster.address) as client:
            ...     for result in client.stream("sin", np.linspace(0, 1, 100), wait_for=3):
            ...         replies = len(result.responded)
            >>> print(replies, result.stop_reason)
            3 wait_for
        """
        return iterate_blocking(self._session.stream(function, x, options))

    def map(
        self,
        function: str,
        items: Iterable[Any],
        *,
        params: Mapping[str, Any] | None = None,
        return_exceptions: bool = False,
    ) -> Generator[Any, None, None]:
        """Apply one of the workers' functions to any number of items, exactly and in order.

        The items need not fit in memory: the client reads a bounded number ahead, and sends them in
        batches. The function receives batches, as under `Client.compute`. These batches have a
        lower priority than other jobs, and are retried if a worker or a master is lost. So an item
        may be computed more than once. Closing the generator cancels the remaining work.

        Args:
            function: The name under which the workers have the function.
            items: Any iterable, such as a generator or an open file. An array, a DataFrame or a
                dict of columns is taken row by row. Each item is copied when it is yielded, so a
                generator may refill one buffer.
            params: Keyword arguments for the function. Defaults to `None`, for no arguments.
            return_exceptions: Whether to yield the error of an item that fails in place of its
                result, and go on. The map still stops if the function fails on every item.
                Defaults to `False`, which raises the error when that item's turn comes.

        Yields:
            The result of each item, in input order. If the function returns a dict of outputs,
            each result is a dict too.

        Raises:
            FunctionError: The function raised, crashed or exceeded its `timeout` on an item.
            InputError: `items` is not an iterable of items, or the function needs each request
                whole, as one with `split=False` or a running total does.
            UnknownFunctionError: No worker has the function when the map starts.
            UnavailableError: No master can be reached at the start, or the cluster is later
                unavailable for a minute.
            LimitError: The cluster has been overloaded for ten minutes.
            DeadlineError: The function hangs on an item, and has no `timeout` that would end it.

        Example:
            >>> import bacc
            >>> def stars(reviews):
            ...     return [int(review.split()[0]) for review in reviews]
            >>> reviews = ["5 stars", "no comment", "2 stars"]
            >>> with bacc.LocalCluster(2, functions={"stars": stars}) as cluster:
            ...     with bacc.Client(cluster.address) as client:
            ...         for result in client.map("stars", reviews, return_exceptions=True):
            ...             print("failed" if isinstance(result, bacc.FunctionError) else result)
            5
            failed
            2
        """
        job = MapJob(PartSender(self._masters, function, params or {}), return_exceptions)
        return item_results(job, reader_of(items))

    @lists_keywords(TrainerOptions)
    def trainer(
        self, name: str, model: "torch.nn.Module", x: Any, y: Any, **options: Unpack[TrainerOptions]
    ) -> Trainer:
        """Send a training set to the workers, and return a `Trainer` for your own loop.

        You keep your model and your optimiser. The training set is cut into blocks, and each worker
        keeps one share of it. In each step, the workers receive the model's weights, and the
        gradient is put together from their first replies. It is exact unless an option asks for
        less. This needs PyTorch.

        Args:
            name: The name under which the workers have a factory that builds the same model. Give
                the factory to `LocalCluster` in `models`, or to `bacc worker --model`.
            model: Your `torch.nn.Module`, whose parameters will receive the gradients.
            x: The training inputs, as an array or a tensor with the samples along its first axis.
            y: The targets: a class number for each sample, or an array shaped like the outputs.

        Keyword Args:
            loss: `"softmax"` or `"sigmoid"` for the cross-entropy of the model's scores (logits),
                or `"mse"` for the mean squared error. Defaults to `"softmax"`.
            batch_size: The samples that each block contributes to a step, so that a step covers
                `blocks` times as many. Defaults to `32`.
            scheme: `"replication"` gives the exact gradient, by putting each block on two workers,
                or on enough for any `wait_for` of them to have all blocks. `"uncoded"` gives each
                worker one block, and drops the late blocks from a step. `"berrut"` and `"spline"`
                train on linear combinations of samples. Defaults to `None`, which is
                `"replication"`, or the paper's `"berrut"` with `wait_for`, `blocks` or `arrange`.
            arrange: Which samples a coded scheme combines. `"similar"` combines samples of one
                class that resemble each other, and `"none"` combines random samples, as the paper
                does. `"uncoded"` and `"replication"` always shuffle. Defaults to `None`, which is
                `"similar"`.
            workers: The number of shares, which is fixed for the whole run. Defaults to `None`,
                which is the number of workers that have the factory.
            blocks: The number of blocks. Defaults to `None`, which is one for each worker.
                `"uncoded"` and `"replication"` accept no other number.
            wait_for: End each step as soon as this many workers have replied. Defaults to `None`,
                with which `"replication"` waits for every block, and the other schemes give up on
                stragglers as in `Client.compute`.
            deadline: End each step after this many seconds, with the replies that have come.
                Defaults to `None`, for no deadline.
            params: Keyword arguments for the workers' factory. Defaults to `None`, for no
                arguments.
            seed: The seed of the shuffle, the batches and the dropout masks. Defaults to `0`.
            outage: The seconds for which a step is retried while the cluster is unavailable.
                Defaults to `30.0`.

        Returns:
            A `Trainer`. Close it, or use it in a `with` block, to free the training set.

        Raises:
            InputError: The model, the data or an option is invalid.
            UnknownFunctionError: No worker has a model factory of that name.
            UnavailableError: No master can be reached, or it has no workers.
            LimitError: The training set exceeds a memory limit of the cluster.

        Example:
            >>> import bacc, torch
            >>> def make_model():
            ...     return torch.nn.Linear(1, 1)
            >>> model, x = make_model(), torch.linspace(-1, 1, 256).reshape(-1, 1)
            >>> optimiser = torch.optim.SGD(model.parameters(), lr=0.3)
            >>> with (
            ...     bacc.LocalCluster(2, models={"line": make_model}) as cluster,
            ...     bacc.Client(cluster.address) as client,
            ...     client.trainer("line", model, x, 3 * x, loss="mse") as run,
            ... ):
            ...     for _ in range(60):
            ...         optimiser.zero_grad()
            ...         loss = run.backward()
            ...         optimiser.step()
            >>> round(model.weight.item(), 2)
            3.0
        """
        return Trainer(BidiRoute(self._masters), name, model, x, y, options)

    def put(
        self,
        name: str,
        x: Any,
        *,
        scheme: str = "parity",
        blocks: int | None = None,
        arrange: str | None = None,
        transpose: bool = False,
    ) -> Dataset:
        """Store items as a dataset, to search them or run jobs on them later.

        The items are committed to the master's database. They are also cut into `blocks` equal
        blocks, and each worker keeps one share in memory: a block, or a linear combination of
        blocks. A share that is lost is made again from the database.

        A dataset of the same name is replaced atomically. If the call fails, the old data stays.

        Args:
            name: The dataset's name, of up to 100 letters, digits and the characters `._:-`.
            x: The items: an array of finite numbers with the items along its first axis, or a dict
                of such arrays. It is read in pieces, so it may be a memory-mapped file. For
                `Dataset.search` it must be a matrix with one vector in each row. To start
                empty, pass an array without items, such as `np.empty((0, 384), "float32")`.
            scheme: How the shares are made. `"parity"` is an erasure code, in which any `blocks`
                shares hold all the data. `"replication"` stores replicas of each block, and
                `"uncoded"` stores plain shards with no redundancy. `"berrut"` and `"spline"` store
                only coded shares, so their results are approximate, and they can be neither
                searched nor appended to. Defaults to `"parity"`.
            blocks: The number of blocks. Each worker holds 1/`blocks` of the data. Defaults to
                `None`, which is two thirds of the workers. For `"replication"` it is half of them,
                and for `"uncoded"` all.
            arrange: `"similar"` codes items together that resemble each other, which lowers the
                error of a function that is not affine. `"none"` codes consecutive items together.
                Defaults to `None`, which is `"none"` for `"parity"` or with `transpose`, and
                `"similar"` otherwise.
            transpose: Whether to store the matrix by columns as well, for the `rmatvec` of
                `Dataset.as_operator`. That doubles the memory, and rules out appending and
                removing. Defaults to `False`.

        Returns:
            A `Dataset`, which is a handle on the stored items.

        Raises:
            InputError: The name, the items or an option is invalid, as when an item holds NaN.
            UnavailableError: No master or no database can be reached, or there is no worker.
            LimitError: The database's disk is full, or a share does not fit a worker's limits.

        Example:
            >>> import bacc, numpy as np
            >>> with bacc.LocalCluster(3) as cluster, bacc.Client(cluster.address) as client:
            ...     dataset = client.put("vectors", np.eye(100), blocks=2)
            ...     [stored] = client.status().datasets
            >>> print(stored.name, stored.items, stored.shares, stored.spare)
            vectors 100 3 1
        """
        put = PutCall(name, x, scheme, blocks, arrange, transpose)
        run_blocking(self._session.transfer(put.run))
        return Dataset(self, name)

    def dataset(self, name: str) -> Dataset:
        """Open a dataset that this client or another has stored with `Client.put`.

        Args:
            name: The dataset's name.

        Returns:
            A `Dataset`, which is a handle on the stored items.

        Raises:
            UnknownFunctionError: The cluster has no dataset of that name.
            UnavailableError: No master can be reached.
        """
        run_blocking(self._session.describe(name))
        return Dataset(self, name)

    def status(self) -> Status:
        """Ask a master for its workers, its load and the cluster's datasets.

        Returns:
            A `Status`. With several masters, it is the view of the master that answered.

        Raises:
            UnavailableError: No master can be reached.
        """
        return public_status(run_blocking(self._session.status()))

    def close(self) -> None:
        """Close the connections to the masters. Closing a client twice is harmless."""
        self._masters.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

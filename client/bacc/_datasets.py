"""`Dataset` and `AsyncDataset`, the handles on stored items."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from bacc._connection import dataset_calls as calls
from bacc._connection.blocking import run_blocking
from bacc._connection.search_call import Hits, SearchCall
from bacc._connection.session import BaseClient
from bacc._keywords import lists_keywords
from bacc._operator import linear_operator
from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_choice
from bacc_common.batch.result import Result
from bacc_proto.dataset_pb2 import DatasetReference

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class QueryOptions(TypedDict, total=False):
    """The options of `Dataset.compute`: those that `put` has not fixed. None means the default."""

    params: Mapping[str, Any] | None
    wait_for: int | None
    deadline: float | None
    tolerance: float | None
    robust: int | None
    degree: int | None
    smoothing: float | None


class Dataset:
    """A handle on stored items, to search, edit or compute on them.

    Get one from `Client.put` or `Client.dataset`. The handle refers to the dataset by its name, so
    after another `Client.put` of that name it refers to the new items. Once the dataset has been
    deleted, its methods raise `UnknownFunctionError`.

    Attributes:
        name: The dataset's name.

    Example:
        >>> import bacc
        >>> with bacc.LocalCluster(3) as cluster, bacc.Client(cluster.address) as client:
        ...     points = client.put("points", [[0.0, 0.0], [1.0, 0.0], [0.0, 5.0]])
        ...     print(points.append([[4.0, 4.0]]))
        ...     points.remove(2)
        ...     print(points.search([0.0, 5.0], k=2, metric="l2").rows)
        ...     points.delete()
        [3]
        [3 0]
    """

    name: str

    def __init__(self, client: BaseClient, name: str) -> None:
        self._session, self.name = client._session, name

    def __repr__(self) -> str:
        return f"Dataset({self.name!r})"

    @lists_keywords(QueryOptions)
    def compute(self, function: str, **options: Unpack[QueryOptions]) -> Result:
        """Apply one of the workers' functions to every stored item, without sending the items.

        Under the scheme `"parity"`, an affine function (linear plus a constant) is exact from any
        `blocks` replies, and any other function waits for the uncoded blocks.

        Under `"parity"`, `"replication"` and `"uncoded"`, the result is whole and exact, or the
        call raises. With `deadline`, `wait_for` or `tolerance`, the job instead stops as a job of a
        fixed scheme does in `Client.compute`, and a late block's items are approximate or missing.

        Args:
            function: The name under which the workers have the function. The built-in `"dot"`
                multiplies each item by the vector or matrix `params["v"]`.

        Keyword Args:
            params: Keyword arguments for the function, such as a query. Defaults to `{}`.
            wait_for: Stop as soon as this many usable replies have come. Defaults to `None`, for
                no such rule.
            deadline: Stop waiting for replies after this many seconds. Defaults to `None`, which
                leaves only the master's `job_timeout`.
            tolerance: Stop as soon as `Result.error_estimate` is at most this. Defaults to `None`,
                for no such rule.
            robust: Discard up to this many replies that do not fit the others. Defaults to `0`.
            degree: Give 1 to state that your function is affine, for a `"parity"` dataset. The
                built-in `"dot"` and `"identity"` are known to be affine. Defaults to `None`, for
                unknown.
            smoothing: The weight of the roughness penalty, for a `"spline"` dataset. Defaults to
                `0.0`.

        Returns:
            A `Result` with one value for each row number. Removed rows are marked as `missing`.

        Raises:
            InputError: An option is invalid, or does not apply to the dataset's scheme.
            UnknownFunctionError: The function or the dataset does not exist.
            FunctionError: The function raised, crashed, timed out or returned something unusable.
            DeadlineError: The time ran out before there was a result to give.
            UnavailableError: No master or no database can be reached, or no worker is left.

        Example:
            >>> import bacc
            >>> with bacc.LocalCluster(3) as cluster, bacc.Client(cluster.address) as client:
            ...     matrix = client.put("matrix", [[1.0, 2.0], [3.0, 4.0]])
            ...     print(matrix.compute("dot", params={"v": [1.0, 1.0]}).values)
            [3. 7.]
        """
        return run_blocking(
            self._session.compute(function, DatasetReference(name=self.name), _checked(options))
        )

    def search(
        self,
        queries: Any,
        k: int = 10,
        metric: str = "cosine",
        *,
        rows: Any = None,
        deadline: float | None = None,
    ) -> Hits:
        """Find the `k` stored vectors that are nearest to each query, by comparing all of them.

        Under the scheme `"parity"`, the search is exact as soon as any `blocks` workers have
        answered, so it need not wait for stragglers. With no `deadline` it is exact, or raises.

        Args:
            queries: One vector, or a matrix with one query in each row.
            k: How many items to find for each query. A dataset with fewer items returns all that
                it has. Defaults to `10`.
            metric: `"cosine"` for the cosine similarity, `"dot"` for the dot product, or `"l2"`
                for the squared Euclidean distance. An item of zeros has a cosine of 0. Defaults to
                `"cosine"`.
            rows: Search only among these row numbers, or where a boolean mask with an entry for
                each row is true. Removed rows are skipped. Defaults to `None`, for all rows.
            deadline: Stop waiting for workers after this many seconds, and return the best of
                the items that were searched by then. Defaults to `None`, for no such rule.

        Returns:
            `Hits`, with the row numbers and the scores of the nearest items, best first.

        Raises:
            InputError: A query has the wrong length, holds NaN or infinity, or is all zeros under
                `"cosine"`. Or the dataset is not a matrix, or has the scheme `"berrut"` or
                `"spline"`.
            DeadlineError: The time ran out before any items had been searched.
            UnavailableError: No master or no database can be reached, or no worker is left.

        Example:
            Any two of the three workers hold all the data, so worker 0 is not waited for.

            >>> import bacc, numpy as np
            >>> vectors = np.random.default_rng(0).normal(size=(1000, 16))
            >>> with bacc.LocalCluster(3, delays={0: 60}) as cluster:
            ...     with bacc.Client(cluster.address) as client:
            ...         hits = client.put("vectors", vectors, blocks=2).search(vectors[7], k=3)
            >>> print(hits.rows[0], hits.scores[0].round(6), hits.exact)
            7 1.0 True
        """
        call = SearchCall(self.name, queries, k, metric, rows, deadline)
        return run_blocking(self._session.search(call))

    def append(self, items: Any) -> Array:
        """Add a batch of items to the dataset, atomically.

        Each call has a fixed cost, so append many items at a time.

        Args:
            items: A batch whose items have the same shape as the stored ones. Pass a single item
                as `[item]`. The items are converted to the dataset's type. A DataFrame's columns
                are matched by name with those of the DataFrame that was put.

        Returns:
            The row numbers of the new items, as an array. Row numbers never change.

        Raises:
            InputError: The items have the wrong shape or type, or the dataset cannot grow because
                it has the scheme `"berrut"` or `"spline"`, or was stored with `transpose=True`.
            UnavailableError: No master or no database can be reached. If the connection was lost
                during the commit, all items or none were added, and `DatasetStatus.items` tells
                which.
            LimitError: The database's disk is full, or the items do not fit a worker's limits.
        """
        return run_blocking(self._session.transfer(calls.append, self.name, items))

    def remove(self, rows: Any) -> None:
        """Erase items, and so remove them from all later searches and results, atomically.

        Their values are overwritten in the database, and no later job's function gets them. Their
        row numbers are never used again. Removing a row twice does nothing.

        Args:
            rows: One row number, or a list, set or array of row numbers.

        Raises:
            InputError: A row does not exist, or the dataset was stored with `transpose=True`.
            UnavailableError: No master or no database can be reached, as for `Dataset.append`.
        """
        run_blocking(self._session.transfer(calls.remove, self.name, rows))

    def read(self, rows: Any) -> Any:
        """Read some items back from the database, bit for bit.

        Args:
            rows: One row number, or row numbers in any order and shape, such as `Hits.rows`. Or a
                boolean mask with an entry for each row.

        Returns:
            What `x[rows]` gives for the array `x` of all items, in the type that was put. For a
            dataset that was put as a dict, a dict of such arrays.

        Raises:
            InputError: A row does not exist, or has been removed.
            UnavailableError: No master or no database can be reached.

        Example:
            >>> import bacc
            >>> with bacc.LocalCluster(2) as cluster, bacc.Client(cluster.address) as client:
            ...     print(client.put("points", [[1, 2], [3, 4], [5, 6]]).read([2, 0]))
            [[5 6]
             [1 2]]
        """
        return run_blocking(self._session.transfer(calls.read, self.name, rows))

    def read_all(self) -> tuple[Array, Any]:
        """Read all items that are not removed, from one version of the dataset.

        Returns:
            Their row numbers in ascending order, and the items as `Dataset.read` gives them.

        Raises:
            UnavailableError: No master or no database can be reached.
        """
        return run_blocking(self._session.transfer(calls.read_all, self.name))

    def reshard(self, blocks: int | None = None) -> None:
        """Spread the dataset over all present workers, as after scaling the cluster.

        Row numbers stay, and queries and edits go on meanwhile. The workers need room for the old
        shares and the new ones together. If the call fails, the old shares stay.

        Args:
            blocks: The number of blocks. Defaults to `None`, which chooses as `Client.put` does.

        Raises:
            InputError: There are fewer workers than `blocks`.
            UnavailableError: No master or no database can be reached, or there is no worker.
            LimitError: A share does not fit a worker's limits.
        """
        run_blocking(self._session.transfer(calls.reshard, self.name, blocks))

    def as_operator(self) -> "LinearOperator":
        """Present the dataset as a matrix that SciPy's iterative solvers can multiply by.

        Each product is a job on the cluster. The items are the matrix's rows, and removed rows
        count as zeros. Once the dataset has been replaced or edited, a product raises an error, so
        that the matrix cannot change in the middle of a solve.

        Returns:
            A `scipy.sparse.linalg.LinearOperator`. Its `rmatvec`, the product with the transpose,
            works only if the dataset was stored with `transpose=True`.

        Raises:
            InputError: SciPy is not installed, the dataset is not a matrix, or it has the scheme
                `"berrut"` or `"spline"`, whose approximate products would mislead a solver.

        Example:
            >>> import bacc, numpy as np
            >>> from scipy.sparse.linalg import lsqr
            >>> a = np.random.default_rng(0).normal(size=(100, 2))
            >>> with bacc.LocalCluster(3) as cluster, bacc.Client(cluster.address) as client:
            ...     operator = client.put("a", a, transpose=True).as_operator()
            ...     print(lsqr(operator, a @ [2.0, 5.0])[0].round(6))
            [2. 5.]
        """
        return linear_operator(self._session, self.name)

    def delete(self) -> None:
        """Erase the dataset from the database, and free its shares.

        The shares stay until the jobs on them that are under way on the same master have ended.

        Raises:
            UnknownFunctionError: The dataset has been deleted already.
            UnavailableError: No master can be reached.
        """
        run_blocking(self._session.delete(self.name))


class AsyncDataset:
    """A handle on stored items, for asyncio programs.

    Get one from `AsyncClient.put` or `AsyncClient.dataset`. It has the methods of `Dataset`, apart
    from `Dataset.as_operator`.

    Attributes:
        name: The dataset's name.
    """

    name: str

    def __init__(self, client: BaseClient, name: str) -> None:
        self._session, self.name = client._session, name

    @lists_keywords(QueryOptions)
    async def compute(self, function: str, **options: Unpack[QueryOptions]) -> Result:
        """Apply one of the workers' functions to every stored item.

        The arguments, the result and the errors are those of `Dataset.compute`.
        """
        return await self._session.compute(
            function, DatasetReference(name=self.name), _checked(options)
        )

    async def search(
        self,
        queries: Any,
        k: int = 10,
        metric: str = "cosine",
        *,
        rows: Any = None,
        deadline: float | None = None,
    ) -> Hits:
        """Find the `k` stored vectors that are nearest to each query.

        The arguments, the result and the errors are those of `Dataset.search`.
        """
        call = SearchCall(self.name, queries, k, metric, rows, deadline)
        return await self._session.search(call)

    async def append(self, items: Any) -> Array:
        """Add a batch of items to the dataset, and return their row numbers.

        The argument and the errors are those of `Dataset.append`.
        """
        return await self._session.transfer(calls.append, self.name, items)

    async def remove(self, rows: Any) -> None:
        """Erase items, and so remove them from all later searches and results.

        The argument and the errors are those of `Dataset.remove`.
        """
        await self._session.transfer(calls.remove, self.name, rows)

    async def read(self, rows: Any) -> Any:
        """Read some items back, bit for bit.

        The argument, the result and the errors are those of `Dataset.read`.
        """
        return await self._session.transfer(calls.read, self.name, rows)

    async def read_all(self) -> tuple[Array, Any]:
        """Read all items that are not removed, as `Dataset.read_all` does."""
        return await self._session.transfer(calls.read_all, self.name)

    async def reshard(self, blocks: int | None = None) -> None:
        """Spread the dataset over all present workers.

        The argument and the errors are those of `Dataset.reshard`.
        """
        await self._session.transfer(calls.reshard, self.name, blocks)

    async def delete(self) -> None:
        """Erase the dataset from the database, and free its shares, as `Dataset.delete` does."""
        await self._session.delete(self.name)


def _checked(options: Mapping[str, Any]) -> Mapping[str, Any]:
    for name in options:
        check_choice("option for a dataset", name, QueryOptions.__annotations__)
    return options

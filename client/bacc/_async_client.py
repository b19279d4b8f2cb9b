"""`AsyncClient`, the asyncio interface to a cluster."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from typing import Any, Self, Unpack

from bacc._connection.put_call import PutCall
from bacc._connection.session import BaseClient
from bacc._connection.status import Status, public_status
from bacc._datasets import AsyncDataset
from bacc._keywords import JobOptions, lists_keywords
from bacc._mapping.asynchronous import async_results
from bacc._mapping.job import MapJob
from bacc._mapping.sending import PartSender
from bacc_common.batch.result import Result


class AsyncClient(BaseClient):
    """A connection to a cluster for asyncio programs.

    It has the methods of `Client`, apart from `Client.trainer`, and works from any event loop.
    Cancelling a call cancels its job. Use it in an `async with` block, or await `close`.

    Args:
        address: The master's `host:port`, or several masters as for `Client`. Defaults to
            `"127.0.0.1:50051"`.
        token: The cluster's shared secret. Defaults to `None`, which reads the environment
            variable `BACC_TOKEN`.
        tls: The certificates for an encrypted connection, as a `Tls`. Defaults to `None`, for an
            unencrypted connection.

    Attributes:
        address: The masters' addresses, with commas between them.

    Raises:
        InputError: The address or the token is malformed.

    Example:
        >>> import asyncio, bacc
        >>> async def main(address):
        ...     async with bacc.AsyncClient(address) as client:
        ...         jobs = [client.compute("square", [n]) for n in (2.0, 3.0)]
        ...         return [result.values.item() for result in await asyncio.gather(*jobs)]
        >>> with bacc.LocalCluster(2) as cluster:
        ...     print(asyncio.run(main(cluster.address)))
        [4.0, 9.0]
    """

    _blocking = False

    @lists_keywords(JobOptions)
    async def compute(self, function: str, x: Any, **options: Unpack[JobOptions]) -> Result:
        """Apply one of the workers' functions to a batch, without waiting for stragglers.

        The arguments, the result and the errors are those of `Client.compute`.
        """
        return await self._session.compute(function, x, options)

    @lists_keywords(JobOptions)
    def stream(
        self, function: str, x: Any, **options: Unpack[JobOptions]
    ) -> AsyncGenerator[Result, None]:
        """Run a job, and yield a new result as more replies arrive. Use it with `async for`.

        The arguments, the results and the errors are those of `Client.stream`.
        """
        return self._session.stream(function, x, options)

    def map(
        self,
        function: str,
        items: Iterable[Any] | AsyncIterable[Any],
        *,
        params: Mapping[str, Any] | None = None,
        return_exceptions: bool = False,
    ) -> AsyncGenerator[Any, None]:
        """Apply a function to any number of items, and yield exact results to an `async for`.

        The arguments, the results and the errors are those of `Client.map`, but `items` may also be
        an asynchronous iterable. An ordinary iterable is read in a thread, so it may block.
        """
        job = MapJob(PartSender(self._masters, function, params or {}), return_exceptions)
        return async_results(job, items)

    async def put(
        self,
        name: str,
        x: Any,
        *,
        scheme: str = "parity",
        blocks: int | None = None,
        arrange: str | None = None,
        transpose: bool = False,
    ) -> AsyncDataset:
        """Store items as a dataset, and return an `AsyncDataset` for them.

        The arguments and the errors are those of `Client.put`. `x` is read in a thread.
        """
        put = await asyncio.to_thread(PutCall, name, x, scheme, blocks, arrange, transpose)
        await self._session.transfer(put.run)
        return AsyncDataset(self, name)

    async def dataset(self, name: str) -> AsyncDataset:
        """Open a stored dataset, and return an `AsyncDataset` for it.

        The argument and the errors are those of `Client.dataset`.
        """
        await self._session.describe(name)
        return AsyncDataset(self, name)

    async def status(self) -> Status:
        """Ask a master for its workers, its load and the cluster's datasets.

        The result and the errors are those of `Client.status`.
        """
        return public_status(await self._session.status())

    async def close(self) -> None:
        """Close the connections to the masters, as `Client.close` does."""
        self._masters.close()
        for master in self._masters.all:
            await master.link.close_async()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

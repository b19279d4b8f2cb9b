"""Handles on data that stays on the workers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypedDict, Unpack

import numpy as np

from bacc._keywords import lists_keywords
from bacc_common.data.arrays import Array, float_type
from bacc_common.errors import InputError, UnavailableError
from bacc_common.job.result import Result
from bacc_common.schemes import RAW_SCHEMES
from bacc_common.wire import datasets
from bacc_proto.dataset_pb2 import DatasetReference, DatasetStatus

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class QueryOptions(TypedDict, total=False):
    """The options of a job that a dataset leaves open. None means the default."""

    params: Mapping[str, Any] | None
    wait_for: int | None
    deadline: float | None
    tolerance: float | None
    robust: int | None
    degree: int | None
    smoothing: float | None


class _DatasetCalls(Protocol):
    """What a `Dataset` needs of its `Client`."""

    def _query(
        self, function: str, data: DatasetReference, options: Mapping[str, Any]
    ) -> Result: ...

    def _describe(self, name: str) -> DatasetStatus: ...

    def _delete(self, name: str) -> None: ...


class _AsyncDatasetCalls(Protocol):
    """What an `AsyncDataset` needs of its `AsyncClient`."""

    async def _query(
        self, function: str, data: DatasetReference, options: Mapping[str, Any]
    ) -> Result: ...

    async def _delete(self, name: str) -> None: ...


class Dataset:
    """Items that are coded once and held by the workers. Get one from `Client.put` or `dataset`.

    It stands for whatever has its name, so it follows a replacement.
    """

    name: str

    def __init__(self, client: _DatasetCalls, name: str) -> None:
        self._client, self.name = client, name

    def __repr__(self) -> str:
        return f"Dataset({self.name!r})"

    @lists_keywords(QueryOptions)
    def compute(self, function: str, **options: Unpack[QueryOptions]) -> Result:
        """Apply the workers' `function` to every item. Only its `params` travel.

        With the parity scheme an affine function is exact from any `blocks` replies. The built-in
        `dot` and `identity` are known to be affine; say so of your own by `degree=1`.
        """
        return self._client._query(function, DatasetReference(name=self.name), options)

    def as_operator(self) -> "LinearOperator":
        """The items as the rows of a matrix, for SciPy's solvers.

        It has `rmatvec` if the data was put with `transpose=True`. Once the dataset is replaced,
        it raises rather than change its matrix in mid-solve.
        """
        try:
            from scipy.sparse.linalg import LinearOperator
        except ImportError:
            raise InputError("as_operator needs SciPy: pip install scipy") from None
        info = self._client._describe(self.name).info
        forms = datasets.forms_of(info)
        dtype, shape = forms.get(datasets.ITEMS, (np.dtype(float), ()))
        if len(shape) != 2:
            raise InputError(
                f"the dataset {self.name} is not a matrix, with a vector for each item"
            )

        if info.scheme not in ("parity", *RAW_SCHEMES):
            raise InputError(
                f"{info.scheme} gives only approximate products, which would mislead a solver; "
                f"put {self.name} with the parity scheme"
            )

        def times(v: Array, transposed: bool = False) -> Array:
            if np.iscomplexobj(v):
                return times(v.real, transposed) + 1j * times(v.imag, transposed)
            data = DatasetReference(name=self.name, id=info.id, transposed=transposed)
            params = {"v": np.asarray(v, float_type(dtype))}
            result = self._client._query("dot", data, {"params": params})
            if result.missing.any():
                raise UnavailableError(f"too few shares of {self.name} answered for a product")
            values: Array = result.values
            return values

        def transposed_times(v: Array) -> Array:
            return times(v, transposed=True)

        return LinearOperator(
            shape,
            matvec=times,
            matmat=times,
            rmatvec=transposed_times,
            rmatmat=transposed_times,
            dtype=float_type(dtype),
        )

    def delete(self) -> None:
        """Free the workers' memory. Jobs that are under way finish first."""
        self._client._delete(self.name)


class AsyncDataset:
    """`Dataset` for asyncio. Get one from `AsyncClient.put` or `dataset`."""

    name: str

    def __init__(self, client: _AsyncDatasetCalls, name: str) -> None:
        self._client, self.name = client, name

    @lists_keywords(QueryOptions)
    async def compute(self, function: str, **options: Unpack[QueryOptions]) -> Result:
        """See `Dataset.compute`."""
        return await self._client._query(function, DatasetReference(name=self.name), options)

    async def delete(self) -> None:
        await self._client._delete(self.name)

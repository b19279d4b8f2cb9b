"""The `Compute` call that runs a search, and the `Hits` that it returns."""

from dataclasses import dataclass
from typing import Any

from bacc._connection.job_call import JobCall
from bacc._connection.values import as_batch, as_rows
from bacc_common.batch.arrays import Array, as_floats
from bacc_common.batch.checks import check_choice, check_count
from bacc_common.batch.dataframes import is_frame, is_series
from bacc_common.batch.ranking import METRICS
from bacc_common.batch.result import Result
from bacc_common.errors import InputError
from bacc_proto.dataset_pb2 import DatasetReference, Search


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Hits:
    """The items that `Dataset.search` has found, best first.

    Attributes:
        rows: The items' row numbers. The array has the shape (queries, k), or (k,) if the query was
            a single vector. It is narrower if fewer than k items were searched.
        scores: The items' cosines, dot products or squared distances, in float64 and with the shape
            of `rows`. The lowest distance is best, and the highest cosine or dot product.
        exact: Whether every item was searched, which only a `deadline` can prevent. If not, the
            scores are still right, but there may be better items among the others.
        latency: The seconds from the call to its return.
        explanation: If the search is not exact, how much of the dataset it covered and why it
            stopped. Otherwise it is empty.
    """

    rows: Array
    scores: Array
    exact: bool
    latency: float
    explanation: str = ""

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name != "exact")
        return f"Hits({'exact' if self.exact else 'incomplete'}, {', '.join(shown)})"


class SearchCall(JobCall):
    """The call for one search of the dataset `name`."""

    def __init__(
        self, name: str, queries: Any, k: int, metric: str, rows: Any, deadline: float | None
    ) -> None:
        super().__init__("", DatasetReference(name=name), {"deadline": deadline}, interim=False)
        check_choice("metric", metric, METRICS)
        names = (
            queries.columns if is_frame(queries) else queries.index if is_series(queries) else []
        )
        search = Search(k=check_count("k", k), metric=metric, columns=map(str, names))
        self._head.search.CopyFrom(search)
        given = as_floats(as_batch(queries, "query"), "query")
        if given.ndim > 2:
            raise InputError(f"queries must be a vector or a matrix, not of shape {given.shape}")
        self.tensors["input"] = given.reshape(-1, given.shape[-1])
        self._is_single = given.ndim == 1
        if rows is not None:
            self.tensors["rows"] = as_rows(rows).reshape(-1)

    def hits(self, result: Result) -> Hits:
        """Convert the search's result to `Hits`, without the queries' axis for a single query."""
        rows, scores = (result.values[name] for name in ("rows", "scores"))
        return Hits(
            rows=rows[0] if self._is_single else rows,
            scores=scores[0] if self._is_single else scores,
            exact=bool(result.exact.all()),
            latency=result.latency,
            explanation=result.explanation,
        )

"""Exact nearest-neighbour search: keeping the best k items for each query.

Fast products, whose rounding is known, only nominate items. Those few are then scored one by one in
float64. So the hits are the same whether the products were computed or decoded.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from bacc_common.batch.arrays import Array, row_norms

METRICS = ("cosine", "dot", "l2")
NOWHERE = np.iinfo(np.int64).max
"""The placeholder for the place of a hit that has not been found. It sorts last."""

_LANE = 32  # items that are dismissed together, by the best of them
_LANES = 4  # for each hit that is wanted, at least
_BATCH_PAIRS = 2**20  # in one batch of nominations, which bounds the memory when many items tie
_SCORED_VALUES = 2**15  # at a time, so that they stay in the CPU's cache


class Ranking(NamedTuple):
    """The best items so far for each query: their places and merits, shaped (queries, k).

    A merit is a score with its sign chosen so that higher is better under any metric.
    """

    places: Array
    merits: Array

    @classmethod
    def empty(cls, queries: int, k: int) -> Self:
        return cls(np.full((queries, k), NOWHERE), np.full((queries, k), -math.inf))

    def with_items(self, queries: Array, places: Array, merits: Array) -> "Ranking":
        """Return the ranking with more (query, item) pairs in it. Ties go to the earlier place."""
        count, k = self.places.shape
        queries = np.concatenate([np.arange(count).repeat(k), queries])
        places = np.concatenate([self.places.ravel(), places])
        merits = np.concatenate([self.merits.ravel(), merits])
        order = np.lexsort((places, -merits, queries))
        best = order[np.searchsorted(queries[order], np.arange(count))[:, None] + np.arange(k)]
        return Ranking(places[best], merits[best])

    @property
    def bar(self) -> Array:
        """The merit that an item must beat for each query. NaN while any item will do."""
        return np.where(self.places[:, -1] == NOWHERE, math.nan, self.merits[:, -1])


class Scorer:
    """Scores items for some queries under a metric. The fast products are taken in `dtype`."""

    @np.errstate(all="ignore")
    def __init__(self, queries: Array, metric: str, dtype: np.dtype[np.floating]) -> None:
        self._metric, self._queries = metric, queries.astype(np.float64)
        norms = row_norms(self._queries)
        # A merit is `_scale` times an item's key, plus `_shift`.
        self._scale, self._shift = np.ones(len(norms)), np.zeros(len(norms))
        if metric == "cosine":
            probes = self._queries = self._queries / norms[:, None]
        elif metric == "dot":
            self._scale = np.where(norms > 0, norms, 1.0)
            probes = self._queries / self._scale[:, None]
        else:
            probes, self._scale, self._shift = self._queries, 2 * self._scale, -np.square(norms)
        self.probes = np.ascontiguousarray(probes.T, dtype)
        """The matrix by which items are multiplied, with a column for each query."""
        self._lengths = row_norms(probes)
        limits = np.finfo(dtype)
        self._epsilon, self._tiny = float(limits.eps), float(limits.smallest_normal)

    def rounding(self, norms: Array) -> Array:
        """Bound the rounding error in the product of a unit vector with rows of these norms.

        The errors of a long sum add up like random ones, and stay far below this.
        """
        scale = math.sqrt(len(self.probes)) + 4
        bound: Array = scale * np.where(norms > 0, self._epsilon * norms + self._tiny, 0.0)
        return bound

    @np.errstate(all="ignore")
    def nominate(
        self, products: Array, norms: Array, errors: Array, gone: Array, ranking: Ranking
    ) -> Iterator[tuple[Array, Array]]:
        """Yield, in batches, the (query, row) pairs that may enter the ranking.

        This overwrites `products`, which are shaped (rows, queries), and which `errors` bounds as
        `rounding` does. Rows that are `gone` take no part. An overflow nominates its row.
        """
        keys, slack = products, np.zeros(len(norms))
        if self._metric == "cosine":
            inverse = np.where(norms > 0, 1 / norms, 0.0)
            keys *= inverse.astype(keys.dtype)[:, None]
            errors = errors * inverse
        elif self._metric == "l2":
            halves = np.square(norms) / 2
            keys -= halves.astype(keys.dtype)[:, None]
            slack = 2 * self._epsilon * halves + self._tiny
        keys[gone] = -math.inf
        k = ranking.places.shape[1]
        depth = max(min(_LANE, len(keys) // (_LANES * k)), 1)
        lanes, left_over = divmod(len(keys), depth)
        whole = len(keys) - left_over

        def by_lane(rows: Array) -> Array:
            """Return each lane's maximum. Row i is in lane i mod `lanes`, or alone if left over."""
            highest = rows[:whole].reshape(depth, lanes, -1).max(axis=0)
            return np.concatenate([highest, rows[whole:].reshape(left_over, highest.shape[1])])

        best, margin = by_lane(keys), by_lane(errors) * self._lengths + by_lane(slack)
        may_enter = self._entry_test(best - margin, ranking)

        @np.errstate(all="ignore")
        def pairs_in(promising: Array) -> tuple[Array, Array]:
            lane, queries = np.divmod(promising, keys.shape[1])
            is_own = lane >= lanes
            rows = (lane[~is_own] + lanes * np.arange(depth)[:, None]).ravel()
            rows = np.concatenate([rows, lane[is_own] - lanes + whole])
            queries = np.concatenate([np.tile(queries[~is_own], depth), queries[is_own]])
            upper = keys[rows, queries] + errors[rows] * self._lengths[queries] + slack[rows]
            chosen = may_enter(upper, queries) & ~gone[rows]
            return queries[chosen], rows[chosen]

        promising = np.flatnonzero(may_enter(best + margin, slice(None)))
        return map(pairs_in, np.array_split(promising, 1 + len(promising) * depth // _BATCH_PAIRS))

    @np.errstate(all="ignore")
    def merits(self, items: Array, rows: Array, queries: Array) -> Array:
        """Compute in float64 the merit of each of these `rows` of `items` for its query."""
        merits, step = np.empty(len(rows)), max(_SCORED_VALUES // items.shape[1], 1)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            x, q = items[rows[part]].astype(np.float64), self._queries[queries[part]]
            if self._metric == "l2":
                x -= q
                merits[part] = -np.vecdot(x, x)
            else:
                merits[part] = np.vecdot(x, q)
            if self._metric == "cosine":
                norms = row_norms(x)
                merits[part] = np.clip(merits[part] / np.where(norms > 0, norms, 1.0), -1, 1)
        return np.where(np.isnan(merits), -math.inf, merits)

    def scores(self, merits: Array) -> Array:
        """Convert merits to the scores that users see."""
        return 0.0 - merits if self._metric == "l2" else merits + 0.0

    def _entry_test(self, sure: Array, ranking: Ranking) -> Callable[[Array, Array | slice], Array]:
        """Return a test of whether a key with some upper bound may be among a query's best.

        `sure` has, for each lane and query, a key that some item is sure to reach.
        """
        k = ranking.places.shape[1]
        # The factor allows for the rounding of the shift.
        bar = (ranking.bar - self._shift * (1 - 1e-15)) / self._scale
        floor = np.full(len(bar), -math.inf)
        if len(sure) >= k:
            sure[~np.isfinite(sure)] = -math.inf
            floor = np.partition(sure, len(sure) - k, axis=0)[len(sure) - k]

        def may_enter(upper: Array, queries: Array | slice) -> Array:
            beaten: Array = (upper < floor[queries]) | (upper <= bar[queries])
            return ~(beaten & np.isfinite(upper))

        return may_enter

"""Searching one share of a dataset, in a runner."""

import numpy as np

from bacc_common.batch.arrays import Array, float_type
from bacc_common.batch.fields import Fields
from bacc_common.batch.ranking import Ranking, Scorer
from bacc_common.service.resources import default_threads
from bacc_worker.runner.requests import SearchShare

# The size of the products that are ranked together. With smaller chunks, more items are scored
# that a later chunk beats. From 32 MiB on, malloc maps fresh pages for every chunk.
_CHUNK_BYTES = 30 * 2**20
_CHUNK_ROWS = 2**16
_MOSTLY = 0.8  # of the rows left out, from which copying the others is faster than scanning all
_LONG_ROW = 128  # values, beside which a call for each row costs little
_TILE_VALUES = 2**18  # of the items in one call of BLAS, which is a fifth slower on far more


def scan(request: SearchShare, held: Fields, queries: Array, allowed: Array | None) -> Fields:
    """Return an uncoded share's best items for each query, any share's products, or both.

    `allowed` has a bit for each of the request's rows, if only some may be found.
    """
    items, start, stop = held["items"], request.start, request.stop
    scorer = Scorer(queries, request.metric, float_type(items.dtype))
    reply = {}
    if request.with_products:
        reply["products"] = _multiply(items[start:stop], scorer.probes)
    if request.places is None or not request.k:
        return reply
    places, ranking = request.places, Ranking.empty(len(queries), request.k)
    gone = _gone(places, held["removed"], len(items))
    if allowed is not None:
        gone[start:stop] |= ~np.unpackbits(allowed, count=stop - start).view(bool)
    step = max(min(_CHUNK_BYTES // scorer.probes[0].nbytes, _CHUNK_ROWS), 1)
    for first in range(start, stop, step):
        span = slice(first, min(first + step, stop))
        numbers = np.arange(span.start, span.stop)
        is_sparse = np.count_nonzero(gone[span]) > _MOSTLY * len(numbers)
        rows = (numbers := numbers[~gone[span]]) if is_sparse else span
        if not len(own := items[rows]):
            continue
        if request.with_products:
            products = reply["products"][numbers - start]
        else:
            products = _multiply(own, scorer.probes)
        norms = held["norms"][rows]
        errors = scorer.rounding(norms)
        for asking, found in scorer.nominate(products, norms, errors, gone[rows], ranking):
            hits = places.start + numbers[found] * places.step
            ranking = ranking.with_items(asking, hits, scorer.merits(own, found, asking))
    return reply | ranking._asdict()


@np.errstate(all="ignore")
def _multiply(items: Array, probes: Array) -> Array:
    products = np.empty((len(items), probes.shape[1]), probes.dtype)
    # One thread gets items from memory a fifth faster in their own order than in that of BLAS.
    in_order = default_threads() == 1 and len(probes) >= _LONG_ROW
    step, first = max(_TILE_VALUES // items.shape[1], 1), probes[:, 0].copy()
    for start in range(0, len(items), step):
        rows = slice(start, start + step)
        tile = items[rows].astype(probes.dtype, copy=False)
        if in_order:  # which gives the first query's products, and leaves the tile in the cache
            np.vecdot(tile, first, out=products[rows, 0])
        if probes.shape[1] > 1 or not in_order:
            np.matmul(tile, probes, out=products[rows])
    return products


def _gone(places: range, removed: Array, rows: int) -> Array:
    """Return a mask of the share's rows that hold a removed item, or only pad the last group."""
    gone = np.zeros(rows, bool)
    gone[len(places) :] = True
    groups, blocks = np.divmod(removed, places.step)
    gone[groups[blocks == places.start]] = True
    return gone

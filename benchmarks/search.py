"""Measure the time of an exact search by cosine, beside Faiss's flat index on the same cores.

It needs `pip install -r benchmarks/requirements.txt`.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import faiss
import numpy as np

import bacc
from bacc_common.batch.arrays import Array
from bacc_common.service.resources import available_cpus
from benchmarks import harness, services

WORKERS, BLOCKS, WIDTH, K = 12, 10, 384, 10
REPEATS = {1: 5, 16: 2, 128: 1}
"""For each number of queries, the timed searches in one contender's turn."""
PAUSE = 0.2  # seconds, in which OpenMP's threads stop spinning
RANDOM = np.random.default_rng(0)
CORES = available_cpus()
BLAS_BY_DEFAULT, BLAS_ALWAYS, BLAS_NEVER = faiss.cvar.distance_compute_blas_threshold, 0, 2**31 - 1
COLUMNS = {
    "faiss": "Faiss",
    "tuned": "Tuned Faiss",
    "healthy": "bacc",
    "frozen": "Two frozen",
    "first": "First after the freeze",
}

Found = tuple[Array, Array]
"""Scores and rows, as Faiss returns them."""


def vectors(count: int) -> Array:
    return RANDOM.standard_normal((count, WIDTH), np.float32)


def normalised(x: Array) -> Array:
    return np.asarray(x / np.linalg.norm(x, axis=1, keepdims=True))


class Flat:
    """Faiss's flat index on all cores: whole, as it comes, and tuned, with a shard for each core.

    The shards have threads of our own, because those of `faiss.IndexShards` would each start an
    OpenMP team on all cores.
    """

    def __init__(self, x: Array) -> None:
        x = normalised(x)
        parts = np.array_split(x, CORES)
        self._starts = np.cumsum([0, *map(len, parts[:-1])])[:, None, None]
        self._whole = faiss.IndexFlatIP(WIDTH)
        self._shards = [faiss.IndexFlatIP(WIDTH) for _ in parts]
        for index, rows in zip([self._whole, *self._shards], [x, *parts], strict=True):
            index.add(rows)
        self._pool = ThreadPoolExecutor(CORES, initializer=faiss.omp_set_num_threads, initargs=(1,))

    def whole(self, queries: Array, threshold: int = BLAS_BY_DEFAULT) -> Found:
        faiss.cvar.distance_compute_blas_threshold = threshold
        return self._whole.search(normalised(queries), K)

    def sharded(self, queries: Array, threshold: int) -> Found:
        faiss.cvar.distance_compute_blas_threshold = threshold
        asked = normalised(queries)
        found = self._pool.map(lambda shard: shard.search(asked, K), self._shards)
        scores, rows = map(np.stack, zip(*found, strict=True))
        return faiss.merge_knn_results(scores, rows + self._starts, keep_max=True)

    def fastest(self, queries: Array) -> Callable[[], Found]:
        """Try each way to search for these queries, and return the fastest search."""
        ways = [
            partial(self.whole, queries),
            partial(self.whole, queries, BLAS_ALWAYS),
            partial(self.sharded, queries, BLAS_NEVER),
            partial(self.sharded, queries, BLAS_ALWAYS),
        ]
        return min(ways, key=lambda way: min(turn(way, len(queries))))


def turn(search: Callable[[], object], queries: int) -> list[float]:
    """The times of a few searches, after a pause. Short searches get one more, to warm up."""
    time.sleep(PAUSE)
    if REPEATS[queries] > 1:
        search()
    return [harness.seconds(search) for _ in range(REPEATS[queries])]


def check(hits: bacc.Hits, expected: Found, x: Array, queries: Array) -> None:
    """The hits must have Faiss's scores. Their rows may differ only where those tie."""
    assert hits.exact, hits.explanation
    assert all(len(set(rows)) == K for rows in hits.rows)
    found, asked = x[hits.rows], queries[:, None]
    own = (found * asked).sum(axis=2)
    own /= np.linalg.norm(found, axis=2) * np.linalg.norm(asked, axis=2)
    for scores in hits.scores, own:
        np.testing.assert_allclose(scores, expected[0], rtol=1e-5)


def uncoded_holders(index: bacc.Dataset, count: int = 2) -> list[int]:
    """The numbers of some workers that hold uncoded shares, whose loss forces decoding."""
    names = index.compute("dot", params={"v": vectors(1)[0]}).worker_names
    return [int(name.removeprefix("worker-")) for name in names[:count]]


def wait_for_shares(client: bacc.Client) -> None:
    """Wait until the master knows of every share, as it does not after a long freeze."""
    for _ in range(600):
        datasets = client.status().datasets
        if datasets and all(data.held == WORKERS for data in datasets):
            return
        time.sleep(0.1)
    raise TimeoutError(f"some shares have not come back: {datasets}")


def speed_rows(size: int, seconds: float, rounds: int) -> Iterator[list[str]]:
    """Faiss, healthy and frozen workers take turns, for at least so many seconds and rounds."""
    x = vectors(size)
    flat = Flat(x)
    with bacc.LocalCluster(WORKERS) as cluster, bacc.Client(cluster.address) as client:
        index = client.put("index", x, blocks=BLOCKS)
        victims = [cluster.worker_pids[number] for number in uncoded_holders(index)]

        def measure(count: int) -> list[str]:
            queries, answers = vectors(count), []
            tuned = flat.fastest(queries)
            times: dict[str, list[float]] = defaultdict(list)

            def ours() -> None:
                answers.append(index.search(queries, K, "cosine"))

            ends = time.monotonic() + seconds
            while len(times["first"]) < rounds or time.monotonic() < ends:
                times["faiss"] += turn(partial(flat.whole, queries), count)
                times["tuned"] += turn(tuned, count)
                times["healthy"] += turn(ours, count)
                with services.frozen(*victims):
                    times["first"].append(harness.seconds(ours))
                    times["frozen"] += [harness.seconds(ours) for _ in range(REPEATS[count])]
                wait_for_shares(client)
                for _ in range(3):  # the master decodes around the woken workers until they reply
                    index.search(queries[0], K, "cosine")
            for expected in flat.whole(queries), tuned():
                for hits in answers:
                    check(hits, expected, x, queries)
            return [str(count), *(harness.milliseconds(times[name]) for name in COLUMNS)]

        yield from map(measure, REPEATS)


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    faiss.omp_set_num_threads(CORES)
    rows = speed_rows(5000, 0, 1) if flags.quick else speed_rows(500_000, 20, 9)
    harness.table(flags.out, "search-speed", ["Queries", *COLUMNS.values()], rows)


if __name__ == "__main__":
    main()

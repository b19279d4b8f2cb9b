"""A million short strings, beside a million vectors of as many bytes, on four workers."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

import bacc
from benchmarks import harness

WORKERS = 4
MEAN_BYTES = 16, 64
FUNCTIONS = {
    "items": lambda items: items,
    "numbers": lambda items: np.zeros(len(items), np.float32),
}
TRANSPORTS = {"shared memory": "1", "gRPC streams": "0"}


def words(count: int, mean: int) -> list[str]:
    """Random letters, from half to one and a half times the `mean` number of them."""
    random = np.random.default_rng(0)
    sizes = random.integers(mean // 2, mean * 3 // 2, count, endpoint=True)
    letters = random.integers(ord("a"), ord("z"), sizes.sum(), np.uint8).tobytes().decode()
    ends = sizes.cumsum().tolist()
    return [letters[end - size : end] for end, size in zip(ends, sizes.tolist(), strict=True)]


def measure(client: bacc.Client, count: int, mean: int, rounds: int) -> Iterator[list[object]]:
    texts = words(count, mean)
    numbers = np.random.default_rng(0).random((count, mean // 4), np.float32)
    assert client.compute("items", texts).values == texts
    for name in FUNCTIONS:
        job = partial(client.compute, name, scheme="auto")
        contenders = {
            "strings": partial(job, texts),
            "numbers": partial(job, numbers),
            "python": lambda: "\0".join(texts).split("\0"),
        }
        strings, vectors, python = harness.race(contenders, rounds).values()
        medians, ratio = (
            map(harness.milliseconds, (strings, vectors)),
            harness.ratio(strings, vectors),
        )
        yield [mean, name, *medians, ratio, harness.milliseconds(python)]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    count, rounds = (10_000, 1) if flags.quick else (1_000_000, 25)
    rows = []
    for transport, switch in TRANSPORTS.items():
        os.environ["BACC_SHARED_MEMORY"] = switch
        with (
            bacc.LocalCluster(WORKERS, functions=FUNCTIONS) as cluster,
            bacc.Client(cluster.address) as client,
        ):
            for mean in MEAN_BYTES:
                rows += ([transport, *row] for row in measure(client, count, mean, rounds))
    columns = ["Transport", "Bytes an item", "Returns", "Strings, ms", "Vectors, ms", "Ratio"]
    columns.append("Python's `join` and `split`, ms")
    harness.table(flags.out, "strings", columns, rows)


if __name__ == "__main__":
    main()

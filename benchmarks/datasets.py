"""Measure the error of `parity`: its rounding on an affine function, and on a curved one."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import bacc
from bacc_common.batch.arrays import Array, relative_error
from benchmarks import harness

WORKERS, BLOCKS = 12, 10
PAIRS = list(itertools.combinations(range(WORKERS), 2))
RIVALS: dict[str, dict[str, Any]] = {
    "parity": {},
    "systematic": {},
    "berrut": {},
    "lagrange": {"degree": 1},
    "replication": {"fill": "nearest"},
}
GAINS = 0.1, 0.3, 1.0


def exactness_rows(draws: int) -> Iterator[list[str]]:
    random = np.random.default_rng(0)
    many = [harness.draw_stragglers(random, 110, 10) for _ in range(draws)]
    for workers, blocks, losses in (WORKERS, BLOCKS, PAIRS), (110, 100, many):
        worst = []
        for dtype in np.float32, np.float64:
            x, v = random.normal(size=(2000, 128)).astype(dtype), random.normal(size=128)
            run = partial(bacc.simulate, "dot", x, workers=workers, blocks=blocks, scheme="parity")
            results = (run(stragglers=lost, params={"v": v}) for lost in losses)
            errors = [relative_error(result.values, x @ v) for result in results]
            worst += np.median(errors), max(errors)
        yield [f"{blocks} of {workers}", f"{len(losses):,}", *(f"{error:.1e}" for error in worst)]


def curved_rows(pairs: list[tuple[int, int]]) -> Iterator[list[str]]:
    """Each pair of lost workers meets items and a matrix of its own."""
    for scheme, options in RIVALS.items():
        cells = []
        for gain in GAINS:
            random, errors = np.random.default_rng(1), []
            for lost in pairs:
                x, matrix = random.normal(size=(2, 256, 256))

                def f(batch: Array, weights: Array = gain * matrix / 16) -> Array:
                    return np.tanh(batch @ weights)

                result = bacc.simulate(
                    f, x, workers=WORKERS, blocks=8, stragglers=lost, scheme=scheme, **options
                )
                errors.append(relative_error(result.values, f(x)))
            cells.append(f"{np.mean(errors):.3f}")
        yield [f"`{scheme}`", *cells]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    header = [
        "Replies",
        "Losses tried",
        *(f"float{bits}, {what}" for bits in (32, 64) for what in ("median", "worst")),
    ]
    harness.table(flags.out, "parity-exact", header, exactness_rows(5 if flags.quick else 1000))
    header = ["Scheme", *(f"g = {gain:g}" for gain in GAINS)]
    harness.table(
        flags.out, "parity-curved", header, curved_rows(PAIRS[: 2 if flags.quick else 66])
    )


if __name__ == "__main__":
    main()

"""Measure the error of `parity` and its rivals on a function that curves more and more."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import bacc
from bacc_common.batch.arrays import Array, relative_error
from benchmarks import harness

WORKERS, BLOCKS = 12, 8
PAIRS = list(itertools.combinations(range(WORKERS), 2))
RIVALS: dict[str, dict[str, Any]] = {
    "parity": {},
    "systematic": {},
    "berrut": {},
    "lagrange": {"degree": 1},
    "replication": {"fill": "nearest"},
}
GAINS = 0.1, 0.3, 1.0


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
                    f, x, workers=WORKERS, blocks=BLOCKS, stragglers=lost, scheme=scheme, **options
                )
                errors.append(relative_error(result.values, f(x)))
            cells.append(f"{np.mean(errors):.3f}")
        yield [f"`{scheme}`", *cells]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    rows = curved_rows(PAIRS[:2] if flags.quick else PAIRS)
    harness.table(flags.out, "parity-curved", ["Scheme", *(f"g = {g:g}" for g in GAINS)], rows)


if __name__ == "__main__":
    main()

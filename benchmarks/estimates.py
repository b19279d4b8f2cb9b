"""Measure how near `error_estimate` comes to the true error, for each scheme.

The estimates were tuned on other functions than these.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import bacc
from bacc_common.batch.arrays import Array, relative_error
from bacc_worker.functions import FUNCTIONS
from benchmarks import harness

HELD_OUT: dict[str, tuple[Callable[[Array], Array], tuple[int, ...]]] = {
    "exp": (np.exp, ()),
    "Runge's": (lambda x: 1 / (1 + 4 * x**2), ()),
    "Softplus of 2": (lambda x: np.logaddexp(0, 3 * x), (2,)),
    "Softmax of 6": (FUNCTIONS["softmax"], (6,)),
    "Sorting 9": (lambda x: np.sort(x, axis=1), (9,)),
    "Spectrum of 32": (lambda x: np.abs(np.fft.rfft(x)), (32,)),
    "Singular values of 4 × 4": (FUNCTIONS["singular_values"], (4, 4)),
    "Gram matrix of 5 × 3": (FUNCTIONS["gram"], (5, 3)),
}
CLUSTERS = [(12, 8, 2), (8, 4, 2), (10, 8, 1), (24, 12, 4), (60, 20, 10)]
SCHEMES: dict[str, dict[str, Any]] = {
    "`berrut`": {"scheme": "berrut"},
    "`spline`": {"scheme": "spline"},
    "`systematic`": {"scheme": "systematic"},
    "`parity`": {"scheme": "parity"},
    "`lagrange`": {"scheme": "lagrange", "degree": 2},
    "`replication`, nearest": {"scheme": "replication", "fill": "nearest"},
    "`replication`, kriging": {"scheme": "replication", "fill": "kriging"},
    "`uncoded`, nearest": {"scheme": "uncoded", "fill": "nearest"},
    "`uncoded`, kriging": {"scheme": "uncoded", "fill": "kriging"},
}


def estimate_ratios(options: dict[str, Any], repeats: int) -> Iterator[float]:
    """Yield the estimate divided by the true error, for each job that is not exact."""
    random = np.random.default_rng(0)
    for (f, shape), (workers, blocks, lost), groups, arrange, _ in itertools.product(
        HELD_OUT.values(), CLUSTERS, (1, 8, 128), ("similar", "none"), range(repeats)
    ):
        if options["scheme"] == "lagrange":  # as many blocks as leave two replies to check with
            blocks = (workers - lost - 1) // 2
        x = random.normal(size=(groups * blocks, *shape))
        stragglers = harness.draw_stragglers(random, workers, lost)
        result = bacc.simulate(
            f, x, workers=workers, blocks=blocks, arrange=arrange, stragglers=stragglers, **options
        )
        if not result.exact.all():
            yield result.error_estimate / max(relative_error(result.values, f(x)), 1e-16)


def estimate_row(name: str, repeats: int) -> list[object]:
    ratios = np.array([*estimate_ratios(SCHEMES[name], repeats)])
    low, high = ratios < 1 / 3, ratios > 3
    return [name, *(f"{mask.mean():.1%}" for mask in (~low & ~high, low, high))]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    names, repeats = ([*SCHEMES][:1], 1) if flags.quick else ([*SCHEMES], 4)
    rows = [estimate_row(name, repeats) for name in names]
    harness.table(flags.out, "estimates", ["Scheme", "Within 3×", "Too low", "Too high"], rows)


if __name__ == "__main__":
    main()

"""What each scheme loses on 12 workers with 2 lost, and on the paper's x·sin x.

Every scheme meets the same batches and the same stragglers: each of the 66 pairs of workers.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import bacc
from bacc_common.data.arrays import Array, relative_error
from bacc_common.functions import Function
from benchmarks import harness
from benchmarks.classifiers import classifier

PAIRS = list(itertools.combinations(range(12), 2))
SCHEMES: dict[str, dict[str, Any]] = {
    "`berrut`, `arrange=none` (the paper)": {"arrange": "none"},
    "`berrut`": {},
    "`spline`": {"scheme": "spline"},
    "`systematic`": {"scheme": "systematic"},
    "`parity`": {"scheme": "parity"},
    "`replication`, lost items guessed": {"scheme": "replication"},
    "`replication`, `fill=nearest`": {"scheme": "replication", "fill": "nearest"},
    "`uncoded`, `fill=nearest`, 12 blocks": {"scheme": "uncoded", "fill": "nearest", "blocks": 12},
    "`replication`, `fill=nearest`, 6 blocks": {
        "scheme": "replication",
        "fill": "nearest",
        "blocks": 6,
    },
}
NETWORKS = [("fashion-mnist", 1024), ("mnist", 1024), ("cifar10", 1024), ("fashion-mnist", 64)]


def jobs(f: Any, x: Array, size: int, draws: int, options: dict[str, Any]) -> Iterator[Any]:
    """The slice of `x` and the result of each draw."""
    for draw in range(draws):
        start = draw % (len(x) // size) * size
        batch, stragglers = slice(start, start + size), PAIRS[draw % len(PAIRS)]
        yield (
            batch,
            bacc.simulate(
                f, x[batch], workers=12, stragglers=stragglers, **{"blocks": 8, **options}
            ),
        )


def with_error(values: list[float], digits: int) -> str:
    """The mean and its standard error."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values) / len(values) ** 0.5:.{digits}f}"


def network_column(model: Any, x: Array, y: Array, size: int, draws: int) -> list[str]:
    exact = Function(model)(x, {}).argmax(axis=1) == y
    column = [f"{exact.mean():.1%}"]
    for options in SCHEMES.values():
        losses = [
            100
            * (exact[batch] - np.where(r.missing, 0.1, r.values.argmax(axis=1) == y[batch])).mean()
            for batch, r in jobs(model, x, size, draws, options)
        ]
        column.append(with_error(losses, 2))
    return column


def singular_values_column(x: Array, draws: int) -> list[str]:
    truth = np.linalg.svdvals(x)
    column = ["0"]
    for options in SCHEMES.values():
        results = jobs("singular_values", x, 256, draws, options)
        errors = [relative_error(result.values, truth[batch]) for batch, result in results]
        column.append(with_error(errors, 3) if np.isfinite(errors).all() else "gaps")
    return column


def scalar_rows(draws: int) -> Iterator[list[str]]:
    def median(lost: int, options: dict[str, Any]) -> float:
        random, errors = np.random.default_rng(lost), []
        for _ in range(draws):
            x, stragglers = random.uniform(-1, 1, 20), harness.draw_stragglers(random, 251, lost)
            result = bacc.simulate(
                "xsinx", x, workers=251, blocks=20, stragglers=stragglers, **options
            )
            errors.append(relative_error(result.values, x * np.sin(x)))
        return float(np.median(errors))

    for name, options in list(SCHEMES.items())[:7]:
        if "guessed" not in name:
            yield [
                name,
                *(f"{median(lost, options):.1e}".replace("0.0e+00", "0") for lost in (0, 25, 100)),
            ]


def placement_rows(f: Callable[..., Any], x: Array, draws: int) -> Iterator[list[str]]:
    """Let a real master learn who is slow, and compare the points it chooses with all others."""
    truth = Function(f)(x, {})
    with (
        bacc.LocalCluster(12, delays={4: 5.0, 5: 5.0}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        for scheme in "berrut", "spline", "systematic":
            options = {"scheme": scheme, "blocks": 8}
            result = [client.compute("identity", x, wait_for=10, **options) for _ in range(6)][-1]
            placed = [result.worker_names.index(f"worker-{number}") for number in (4, 5)]
            errors = [
                relative_error(
                    bacc.simulate(f, x, workers=12, stragglers=lost, **options).values, truth
                )
                for lost in [placed, *PAIRS[:draws]]
            ]
            summary = errors[0], np.mean(errors[1:]), max(errors[1:])
            yield [f"`{scheme}`", sorted(placed), *(f"{error:.3f}" for error in summary)]


def main() -> None:
    flags = harness.parser(__doc__, data=True).parse_args()
    draws = 2 if flags.quick else len(PAIRS)
    columns = [["Exact", *SCHEMES]]
    for name, size in NETWORKS:
        model, data = classifier(name, flags.data_dir, flags.out)
        repeats = 4 if size < 1024 else 1
        columns.append(network_column(model, data.test_x, data.test_y, size, draws * repeats))
    columns.append(singular_values_column(data.test_x, draws))
    header = ["Scheme", *(f"{name}, {size:,}" for name, size in NETWORKS), "singular values, 256"]
    harness.table(flags.out, "accuracy", header, zip(*columns, strict=True))

    header = ["Scheme", "None lost", "25 lost", "100 lost"]
    harness.table(flags.out, "accuracy-xsinx", header, scalar_rows(2 if flags.quick else 100))
    header = ["Scheme", "Shares given to the slow", "Placed", "Random, mean", "Random, worst"]
    harness.table(flags.out, "placement", header, placement_rows(model, data.test_x[:256], draws))


if __name__ == "__main__":
    main()

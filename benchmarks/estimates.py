"""How far the error estimate, the errors of items and robust mode can be trusted.

The estimates and the thresholds of robust mode were tuned on other functions than these.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import bacc
from bacc_common.data.arrays import Array, relative_error
from bacc_common.functions import FUNCTIONS
from bacc_common.job.inputs import Inputs
from bacc_common.job.options import Options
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
GARBAGE: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "noise ten times the reply's size": lambda y, r: r.normal(0, 10 * np.abs(y).mean(), y.shape),
    "noise of the reply's size": lambda y, r: r.normal(0, np.abs(y).mean(), y.shape),
    "zeros": lambda y, r: 0 * y,
    "10% too large": lambda y, r: 1.1 * y,
}


class Trial(NamedTuple):
    function: str
    ratio: float
    """The estimate over the true error."""
    found: float
    """The `top_tenth` by `item_errors`."""
    best: float
    """The `top_tenth` by the true errors."""


def top_tenth(result: bacc.Result, truth: Array, ranks: Array | None = None) -> float:
    """The part of the squared error in the tenth of approximate items that rank highest.

    By default they rank by their true errors. It is NaN with fewer than ten, or with gaps.
    """
    guessed = ~result.exact
    squares = np.square(result.values - truth).reshape(len(truth), -1).sum(axis=1)[guessed]
    if len(squares) < 10 or not squares.sum() > 0:
        return np.nan
    order = np.argsort(-(squares if ranks is None else ranks[guessed]), kind="stable")
    return float(squares[order[: len(squares) // 10]].sum() / squares.sum())


def trials(options: dict[str, Any], repeats: int) -> Iterator[Trial]:
    """One for each job that is not exact."""
    random = np.random.default_rng(0)
    for (name, (f, shape)), (workers, blocks, lost), groups, arrange, _ in itertools.product(
        HELD_OUT.items(), CLUSTERS, (1, 8, 128), ("similar", "none"), range(repeats)
    ):
        if options["scheme"] == "lagrange":  # as many blocks as leave two replies to check with
            blocks = (workers - lost - 1) // 2
        x = random.normal(size=(groups * blocks, *shape))
        stragglers = harness.draw_stragglers(random, workers, lost)
        result = bacc.simulate(
            f, x, workers=workers, blocks=blocks, arrange=arrange, stragglers=stragglers, **options
        )
        if not result.exact.all():
            truth = f(x)
            ratio = result.error_estimate / max(relative_error(result.values, truth), 1e-16)
            found = top_tenth(result, truth, result.item_errors)
            yield Trial(name, ratio, found, top_tenth(result, truth))


def estimate_row(jobs: list[Trial]) -> list[object]:
    ratios = np.array([job.ratio for job in jobs])
    low, high = ratios < 1 / 3, ratios > 3
    shares = (f"{mask.mean():.1%}" for mask in (~low & ~high, low, high))
    return [len(ratios), *shares, f"{np.median(ratios):.2f}"]


def item_errors_column(jobs: list[Trial]) -> list[str]:
    each = [np.nanmean([job.found for job in jobs if job.function == name]) for name in HELD_OUT]
    overall = np.nanmean([(job.found, job.best) for job in jobs], axis=0)
    return [f"{share:.0%}" for share in (*each, *overall)]


def verdicts(scheme: str, garbage: str | None, repeats: int) -> Iterator[bool]:
    """With garbage: whether exactly the liars were named. Without: whether anybody was."""
    random = np.random.default_rng(1)
    for (f, shape), count, repeat in itertools.product(
        HELD_OUT.values(), (64, 1024), range(repeats)
    ):
        x = random.normal(size=(count, *shape))
        liars = [] if garbage is None else harness.draw_stragglers(random, 12, 1 + repeat % 2)
        inputs = Inputs(x, 12, Options(scheme, 8, robust=2))
        replies = [f(share) for share in inputs.shares[""]]
        for liar in liars:
            replies[liar] = GARBAGE[garbage](replies[liar], random)
        suspects = list(harness.run_at_once(inputs, replies.__getitem__).suspects)
        yield suspects == liars if liars else bool(suspects)


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    names = [*SCHEMES][:1] if flags.quick else [*SCHEMES]
    jobs = {name: [*trials(SCHEMES[name], 1 if flags.quick else 4)] for name in names}
    header = ["Scheme", "Jobs", "Within 3×", "Too low", "Too high", "Median estimate / error"]
    harness.table(flags.out, "estimates", header, ([n, *estimate_row(jobs[n])] for n in names))
    labels = [*HELD_OUT, "**All**", "All, ranked by the true errors"]
    rows = zip(labels, *map(item_errors_column, jobs.values()), strict=True)
    harness.table(flags.out, "item-errors", ["Function", *names], rows)

    schemes, repeats = ("berrut", "spline", "systematic"), 1 if flags.quick else 20
    rows = [
        [f"Found: {kind}" if kind else "False alarms, with no garbage"]
        + [f"{np.mean([*verdicts(scheme, kind, repeats)]):.1%}" for scheme in schemes]
        for kind in [*GARBAGE, None]
    ]
    harness.table(flags.out, "robust", ["Part of jobs", *(f"`{s}`" for s in schemes)], rows)


if __name__ == "__main__":
    main()

"""How far the error estimate and robust mode can be trusted.

The estimate and the thresholds of robust mode were tuned on other functions than these.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import bacc
from bacc_common.data.arrays import Array, relative_error
from bacc_common.functions import FUNCTIONS
from bacc_common.job.inputs import Inputs
from bacc_common.job.options import Options
from benchmarks import harness

HELD_OUT: list[tuple[Callable[[Array], Array], tuple[int, ...]]] = [
    (np.exp, ()),
    (lambda x: 1 / (1 + 4 * x**2), ()),
    (lambda x: np.logaddexp(0, 3 * x), (2,)),
    (FUNCTIONS["softmax"], (6,)),
    (lambda x: np.sort(x, axis=1), (9,)),
    (lambda x: np.abs(np.fft.rfft(x)), (32,)),
    (FUNCTIONS["singular_values"], (4, 4)),
    (FUNCTIONS["gram"], (5, 3)),
]
CLUSTERS = [(12, 8, 2), (8, 4, 2), (10, 8, 1), (24, 12, 4), (60, 20, 10)]
SCHEMES: dict[str, dict[str, Any]] = {
    "berrut": {},
    "spline": {},
    "systematic": {},
    "parity": {},
    "lagrange": {"degree": 2},
    "replication": {"fill": "nearest"},
    "uncoded": {"fill": "nearest"},
}
GARBAGE: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "noise ten times the reply's size": lambda y, r: r.normal(0, 10 * np.abs(y).mean(), y.shape),
    "noise of the reply's size": lambda y, r: r.normal(0, np.abs(y).mean(), y.shape),
    "zeros": lambda y, r: 0 * y,
    "10% too large": lambda y, r: 1.1 * y,
}


def ratios(scheme: str, repeats: int) -> Iterator[float]:
    """The estimate over the true error, for each job that is not exact."""
    random = np.random.default_rng(0)
    for (f, shape), (workers, blocks, lost), groups, arrange, _ in itertools.product(
        HELD_OUT, CLUSTERS, (1, 8, 128), ("similar", "none"), range(repeats)
    ):
        if scheme == "lagrange":  # as many blocks as leave two replies to check with
            blocks = (workers - lost - 1) // 2
        x = random.normal(size=(groups * blocks, *shape))
        options = {"scheme": scheme, "blocks": blocks, "arrange": arrange, **SCHEMES[scheme]}
        stragglers = harness.draw_stragglers(random, workers, lost)
        result = bacc.simulate(f, x, workers=workers, stragglers=stragglers, **options)
        if not result.exact.all():
            yield result.error_estimate / max(relative_error(result.values, f(x)), 1e-16)


def verdicts(scheme: str, garbage: str | None, repeats: int) -> Iterator[bool]:
    """With garbage: whether exactly the liars were named. Without: whether anybody was."""
    random = np.random.default_rng(1)
    for (f, shape), count, repeat in itertools.product(HELD_OUT, (64, 1024), range(repeats)):
        x = random.normal(size=(count, *shape))
        liars = [] if garbage is None else harness.draw_stragglers(random, 12, 1 + repeat % 2)
        inputs = Inputs(x, 12, options := Options(scheme, 8, robust=2))
        replies = [f(share) for share in inputs.shares[""]]
        for liar in liars:
            replies[liar] = GARBAGE[garbage](replies[liar], random)
        suspects = list(harness.run_at_once(inputs, options, replies.__getitem__).suspects)
        yield suspects == liars if liars else bool(suspects)


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    rows = []
    for scheme in ["berrut"] if flags.quick else SCHEMES:
        found = np.array([*ratios(scheme, 1 if flags.quick else 4)])
        low, high = found < 1 / 3, found > 3
        shares = (f"{mask.mean():.1%}" for mask in (~low & ~high, low, high))
        rows.append([f"`{scheme}`", len(found), *shares, f"{np.median(found):.2f}"])
    header = ["Scheme", "Jobs", "Within 3×", "Too low", "Too high", "Median estimate / error"]
    harness.table(flags.out, "estimates", header, rows)

    schemes, repeats = ("berrut", "spline", "systematic"), 1 if flags.quick else 20
    rows = [
        [f"Found: {kind}" if kind else "False alarms, with no garbage"]
        + [f"{np.mean([*verdicts(scheme, kind, repeats)]):.1%}" for scheme in schemes]
        for kind in [*GARBAGE, None]
    ]
    harness.table(flags.out, "robust", ["Part of jobs", *(f"`{s}`" for s in schemes)], rows)


if __name__ == "__main__":
    main()

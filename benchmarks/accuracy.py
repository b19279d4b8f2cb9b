"""What each scheme loses on 12 workers with 2 lost, and on the paper's x·sin x.

Every scheme meets the same batches and the same stragglers: each of the 66 pairs of workers.
The models from other packages need those of benchmarks/requirements.txt.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import bacc
from bacc_common.data.arrays import Array, relative_error
from bacc_common.functions import Function
from benchmarks import harness, real_models
from benchmarks.classifiers import classifier
from benchmarks.estimates import top_tenth

PAIRS = list(itertools.combinations(range(12), 2))
MIXES, COPIES = "`systematic`", "`replication`, `fill=kriging`"
SCHEMES: dict[str, dict[str, Any]] = {
    "`berrut`, `arrange=none` (the paper)": {"arrange": "none"},
    "`berrut`": {},
    "`spline`": {"scheme": "spline"},
    MIXES: {"scheme": "systematic"},
    "`parity`": {"scheme": "parity"},
    "`replication`, lost items guessed": {"scheme": "replication"},
    "`replication`, `fill=nearest`": {"scheme": "replication", "fill": "nearest"},
    COPIES: {"scheme": "replication", "fill": "kriging"},
    **{
        f"`{scheme}`, `fill={fill}`, {count} blocks": {
            "scheme": scheme,
            "fill": fill,
            "blocks": count,
        }
        for scheme, count in (("uncoded", 12), ("replication", 6))
        for fill in ("nearest", "kriging")
    },
}
POINTS, CHANGED, ERROR, FOUND = "points lost", "% changed", "% error", "top tenth"

Scores = dict[str, dict[str, Array]]
"""For each scheme and each measure, the value of every draw."""


@dataclass(frozen=True)
class Workload:
    """A function and items that are cut into batches of `size`. A classifier has `labels`."""

    name: str
    f: Any
    x: Array
    size: int
    labels: Array | None = None

    @property
    def title(self) -> str:
        return f"{self.name}, {self.size:,}"

    @property
    def measures(self) -> tuple[str, ...]:
        return (ERROR,) if self.labels is None else (POINTS, CHANGED)


def remembering(f: Any) -> Callable[[Array], Array]:
    """A batch has the same shares whoever is lost, so each needs computing only once."""
    function, replies = Function(f), {}

    def reply(share: Array) -> Array:
        key = hashlib.sha1(share.tobytes()).digest()
        if key not in replies:
            replies[key] = function(share, {})
        return replies[key].copy()

    return reply


def judge(result: bacc.Result, truth: Array, labels: Array | None) -> dict[str, float]:
    """A classifier's missing item counts as a guess among its classes."""
    found = {FOUND: top_tenth(result, truth, result.item_errors)}
    if labels is None:
        return found | {ERROR: 100 * relative_error(result.values, truth)}
    answers, exact = result.values.argmax(axis=1), truth.argmax(axis=1)
    right, same = (
        np.where(result.missing, 1 / truth.shape[1], answers == other).mean()
        for other in (labels, exact)
    )
    return found | {POINTS: 100 * (np.mean(exact == labels) - right), CHANGED: 100 * (1 - same)}


def measure(work: Workload, draws: int) -> Scores:
    f, scores = remembering(work.f), {}
    for name, options in SCHEMES.items():
        verdicts = []
        for draw in range(draws * (4 if work.size <= 64 else 1)):
            start = draw % (len(work.x) // work.size) * work.size
            batch, lost = slice(start, start + work.size), PAIRS[draw % len(PAIRS)]
            labels = None if work.labels is None else work.labels[batch]
            try:
                result = bacc.simulate(
                    f, work.x[batch], workers=12, stragglers=lost, **{"blocks": 8, **options}
                )
            except bacc.FunctionError:  # too many shares lay outside the function's domain
                verdicts.append(dict.fromkeys((FOUND, *work.measures), np.nan))
            else:
                verdicts.append(judge(result, f(work.x[batch]), labels))
        scores[name] = {key: np.array([v[key] for v in verdicts]) for key in verdicts[0]}
    return scores


def standard_error(values: Array) -> float:
    return float(np.std(values) / len(values) ** 0.5)


def loss_table(works: list[Workload], scores: dict[str, Scores]) -> tuple[list[str], Any]:
    header, columns = ["Scheme"], [[*SCHEMES, "Largest standard error"]]
    for work in works:
        for key in work.measures:
            draws = [scores[work.title][scheme][key] for scheme in SCHEMES]
            means = [f"{d.mean():.2f}" if np.isfinite(d).all() else "gaps" for d in draws]
            worst = max(standard_error(d) for d in draws if np.isfinite(d).all())
            header.append(f"{work.title}: {key}")
            columns.append([*means, f"{worst:.2f}"])
    return header, zip(*columns, strict=True)


def contest_rows(works: list[Workload], scores: dict[str, Scores]) -> Iterator[list[str]]:
    """Mixes against copies with the same decoder, draw by draw."""
    for work in works:
        for key in work.measures:
            gaps = scores[work.title][MIXES][key] - scores[work.title][COPIES][key]
            gap, noise = gaps.mean(), standard_error(gaps)
            winner = "tie" if abs(gap) <= 2 * noise else "mixes" if gap < 0 else "copies"
            yield [work.title, key, f"{gap:+.2f}", f"{noise:.2f}", winner]


def item_error_rows(works: list[Workload], scores: dict[str, Scores]) -> Iterator[list[str]]:
    for scheme, options in SCHEMES.items():
        if "guessed" not in scheme and "blocks" not in options:
            yield [scheme, *(f"{np.nanmean(scores[w.title][scheme][FOUND]):.0%}" for w in works)]


def exact_accuracy(work: Workload) -> str:
    function = Function(work.f)
    answers = [function(part, {}).argmax(axis=1) for part in np.array_split(work.x, 16)]
    return f"{np.mean(np.concatenate(answers) == work.labels):.1%}"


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

    for name, options in SCHEMES.items():
        if "guessed" not in name and "blocks" not in options:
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
    lenets = {}
    for name in "Fashion-MNIST", "MNIST", "CIFAR10":
        model, data = classifier(name.lower(), flags.data_dir, flags.out)
        lenets[name] = Workload(name, model, data.test_x, 1024, data.test_y)
    fashion, count = lenets.pop("Fashion-MNIST"), 256 if flags.quick else 1024
    lines, turned = real_models.text_lines(count)
    tables = {
        "accuracy": [fashion, replace(fashion, size=64)],
        "accuracy-lenets": [*lenets.values()],
        "accuracy-others": [
            Workload("Text direction", real_models.text_direction(), lines, 256, turned),
            Workload("PROSAIL", real_models.reflectance, real_models.canopies(count), 256),
            Workload("Singular values", "singular_values", fashion.x, 256),
        ],
    }
    works, scores = [*itertools.chain(*tables.values())], {}
    for name, some in tables.items():
        scores |= {work.title: measure(work, draws) for work in some}
        harness.table(flags.out, name, *loss_table(some, scores))
    exact = {work.name: exact_accuracy(work) for work in works if work.labels is not None}
    harness.table(flags.out, "accuracy-exact", ["Classifier", "Exact accuracy"], exact.items())
    header = ["Workload", "Measure", "Mixes − copies", "Standard error", "Winner"]
    harness.table(flags.out, "mixes-and-copies", header, contest_rows(works, scores))
    header = ["Scheme", *(work.title for work in works)]
    harness.table(flags.out, "item-errors-models", header, item_error_rows(works, scores))

    header = ["Scheme", "None lost", "25 lost", "100 lost"]
    harness.table(flags.out, "accuracy-xsinx", header, scalar_rows(2 if flags.quick else 100))
    header = ["Scheme", "Shares given to the slow", "Placed", "Random, mean", "Random, worst"]
    harness.table(flags.out, "placement", header, placement_rows(fashion.f, fashion.x[:256], draws))


if __name__ == "__main__":
    main()

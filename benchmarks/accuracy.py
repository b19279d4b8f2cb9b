"""Measure how much each scheme changes a model's answers when 2 of 12 workers are lost.

Every scheme meets the same batches and the same losses: each of the 66 pairs of workers. It needs
`pip install -r benchmarks/requirements.txt`, and downloads ResNet-50 from the Hugging Face Hub.
"""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import bacc
from bacc._files.labelled_images import load_dataset
from bacc_common.batch.arrays import Array, relative_error
from bacc_worker.functions import Function
from benchmarks import harness, real_models
from benchmarks.classifiers import classifier
from benchmarks.resnet import resnet_classifier

PAIRS = list(itertools.combinations(range(12), 2))
MODELS = "resnet", "lenet", "text", "prosail"
CODED, REPLICATED = "`systematic`", "`replication`, `fill=kriging`"
SCHEMES: dict[str, dict[str, Any]] = {
    "`berrut`, `arrange=none` (the paper)": {"arrange": "none"},
    "`berrut`": {},
    "`spline`": {"scheme": "spline"},
    CODED: {"scheme": "systematic"},
    "`parity`": {"scheme": "parity"},
    "`replication`, `fill=nearest`": {"scheme": "replication", "fill": "nearest"},
    REPLICATED: {"scheme": "replication", "fill": "kriging"},
    "`uncoded`, `fill=kriging`, 12 blocks": {"scheme": "uncoded", "fill": "kriging", "blocks": 12},
    f"{REPLICATED}, 6 blocks": {"scheme": "replication", "fill": "kriging", "blocks": 6},
}
WRONG, POINTS, FOUND = "% changed, or % error", "points of accuracy lost", "top tenth"

Scores = dict[str, dict[str, Array]]
"""For each scheme and each measure, the value of every draw."""


@dataclass(frozen=True)
class Workload:
    """A function and items that are cut into batches of `size`. A classifier has `labels`."""

    name: str
    f: Callable[[Array], Array]
    x: Array
    size: int
    labels: Array | None = None

    @property
    def title(self) -> str:
        return f"{self.name}, {self.size:,}"

    @property
    def measures(self) -> tuple[str, ...]:
        return (WRONG,) if self.labels is None else (WRONG, POINTS)


def remembering(f: Any) -> Callable[[Array], Array]:
    """Wrap a function so that it computes each distinct item only once.

    A batch has the same shares whichever workers are lost, and the same uncoded items under every
    scheme, so most calls find all of their results here.
    """
    function, results = Function(f), dict[bytes, Array]()

    def reply(share: Array) -> Array:
        keys = [hashlib.sha1(item.tobytes()).digest() for item in share]
        if new := [row for row, key in enumerate(keys) if key not in results]:
            computed = function({"": share[new]}, {})[""]
            results.update(zip([keys[row] for row in new], computed, strict=True))
        return np.stack([results[key] for key in keys])

    return reply


def workloads(model: str, data_dir: Path, out: Path, quick: bool) -> list[Workload]:
    """Load or train one of `MODELS`, and return its columns of the tables."""
    count = 256 if quick else 1024
    if model == "resnet":
        data = load_dataset("cifar10", data_dir / "cifar10")
        trained, tested, size = (64, 128, 128) if quick else (4000, 2048, 512)
        f = remembering(resnet_classifier(data.x[:trained], data.y[:trained]))
        return [Workload("ResNet-50", f, data.test_x[:tested], size, data.test_y[:tested])]
    if model == "lenet":
        lenet, data = classifier("fashion-mnist", data_dir, out)
        large = Workload("LeNet", remembering(lenet), data.test_x, 1024, data.test_y)
        return [large, replace(large, size=64)]
    if model == "text":
        lines, turned = real_models.text_lines(count)
        f = remembering(real_models.text_direction())
        return [Workload("Text direction", f, lines, 256, turned)]
    f = remembering(real_models.reflectance)
    return [Workload("PROSAIL", f, real_models.canopies(count), 256)]


def top_tenth(result: bacc.Result, truth: Array) -> float:
    """Return the part of the squared error in the tenth of approximate items ranked worst.

    The ranking is by `item_errors`. The part is NaN with fewer than ten such items, or with gaps.
    """
    guessed = ~result.exact
    squares = np.square(result.values - truth).reshape(len(truth), -1).sum(axis=1)[guessed]
    if len(squares) < 10 or not squares.sum() > 0:
        return np.nan
    order = np.argsort(-result.item_errors[guessed], kind="stable")
    return float(squares[order[: len(squares) // 10]].sum() / squares.sum())


def judge(result: bacc.Result, truth: Array, labels: Array | None) -> dict[str, float]:
    """Score one result. A classifier's missing item counts as a guess among its classes."""
    found = {FOUND: top_tenth(result, truth)}
    if labels is None:
        return found | {WRONG: 100 * relative_error(result.values, truth)}
    answers, exact = result.values.argmax(axis=1), truth.argmax(axis=1)
    right, same = (
        np.where(result.missing, 1 / truth.shape[1], answers == other).mean()
        for other in (labels, exact)
    )
    return found | {POINTS: 100 * (np.mean(exact == labels) - right), WRONG: 100 * (1 - same)}


def measure(work: Workload, draws: int) -> Scores:
    f, scores = work.f, {}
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


def loss_column(work: Workload, scores: Scores) -> list[str]:
    """Return the title, each scheme's means, and the exact model's accuracy."""

    def cell(values: list[float]) -> str:
        first, *others = (f"{value:.2f}" for value in values)
        return " ".join([first, *(f"({other})" for other in others)])

    means = ([scores[name][key].mean() for key in work.measures] for name in SCHEMES)
    return [work.title, *map(cell, means), exact_accuracy(work)]


def exact_accuracy(work: Workload) -> str:
    if work.labels is None:
        return ""
    answers = [work.f(part).argmax(axis=1) for part in np.array_split(work.x, 16)]
    return f"{np.mean(np.concatenate(answers) == work.labels):.1%}"


def contest_row(work: Workload, scores: Scores) -> list[str]:
    """Compare coded shares with replicas under the same decoder, draw by draw."""
    gaps = scores[CODED][WRONG] - scores[REPLICATED][WRONG]
    gap, noise = gaps.mean(), standard_error(gaps)
    winner = "tie" if abs(gap) <= 2 * noise else "coded" if gap < 0 else "replicas"
    return [work.title, f"{gap:+.2f}", f"{noise:.2f}", winner]


def tables(measured: list[tuple[Workload, Scores]]) -> dict[str, list[Sequence[str]]]:
    """Return each table by its name, with the header as its first row."""
    titles = ["Scheme", *SCHEMES, "The exact model's accuracy"]
    found = [
        [name, *(f"{np.nanmean(scores[name][FOUND]):.0%}" for _, scores in measured)]
        for name in ("`berrut`", CODED, REPLICATED)
    ]
    return {
        "accuracy": [*zip(titles, *itertools.starmap(loss_column, measured), strict=True)],
        "coded-and-replicated": [
            ["Model", "Coded − replicas", "Standard error", "Winner"],
            *itertools.starmap(contest_row, measured),
        ],
        "item-errors": [["Scheme", *(work.title for work, _ in measured)], *found],
    }


def main() -> None:
    parser = harness.parser(__doc__, "the folders fashion-mnist and cifar10", required=True)
    parser.add_argument("--only", choices=MODELS, help="measure this model alone")
    flags = parser.parse_args()
    measured = [
        (work, measure(work, 2 if flags.quick else len(PAIRS)))
        for model in ([flags.only] if flags.only else MODELS)
        for work in workloads(model, flags.data_dir, flags.out, flags.quick)
    ]
    errors = (
        standard_error(scores[name][key])
        for work, scores in measured
        for name, key in itertools.product(SCHEMES, work.measures)
    )
    print(f"The largest standard error is {max(errors):.2f}")
    # One model's tables get other names, so that publishing does not replace the full ones.
    suffix = f"-{flags.only}" if flags.only else ""
    for name, (header, *rows) in tables(measured).items():
        harness.table(flags.out, name + suffix, header, rows)


if __name__ == "__main__":
    main()

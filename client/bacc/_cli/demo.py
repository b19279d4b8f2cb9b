"""`bacc demo`, which times jobs and searches on a local cluster that has emulated stragglers."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bacc._cli.output import print_table, say
from bacc._client import Client
from bacc._local.cluster import LocalCluster
from bacc_common.batch.arrays import Array, relative_error
from bacc_common.errors import BaccError
from bacc_worker.functions import FUNCTIONS

_WORKERS = 12
_STRAGGLERS = 3, 7
_DELAY = 1.0  # seconds
_FAST = _WORKERS - len(_STRAGGLERS)
_VECTORS, _DIMENSIONS, _K = 50_000, 128, 10
_ROUNDING = 1e-12  # a relative error up to this counts as exact

_CODED = {"blocks": 8, "wait_for": _FAST}
_SCHEMES: dict[str, dict[str, Any]] = {
    "uncoded": {"wait_for": _WORKERS},
    "auto": {},
    "berrut": _CODED,
    "systematic": _CODED,
}

_INTRODUCTION = f"""\
This demo starts {_WORKERS} local worker processes. {len(_STRAGGLERS)} of them are emulated
stragglers: they sleep for {_DELAY * 1000:.0f} ms before each task, and a job may give a worker
several tasks. Times are measured, and every result is checked against NumPy.

A scheme is a way to spread a job over the workers:
  uncoded     Splits the items evenly, and waits for every worker.
  auto        Retries late work on other workers, and gives slow workers less.
  berrut      The BACC paper's scheme. Workers get weighted sums of the items,
              and all results are approximated from the first {_FAST} replies.
  systematic  Sends the items themselves, and sums of them to spare workers.
              Only late items are approximated, so it can turn out exact.
"""

_ERRORS_NOTE = """
Error is the relative L2 distance from NumPy's answer. The estimated error comes
with each result, and is worked out from the replies alone."""

_SEARCH_INTRODUCTION = f"""
The vectors stay on the workers, so late work cannot be retried elsewhere.
  uncoded     Stores a plain shard on each worker, and needs all {_WORKERS} replies.
  parity      Stores an erasure code, so any {_FAST} replies give the exact hits.
"""


@dataclass(frozen=True)
class Example:
    """A function and its input, with the true labels if the function is a classifier."""

    name: str
    title: str
    function: Callable[[Array], Array]
    x: Array
    labels: Array | None = None


def demo() -> None:
    """Time jobs and searches on a local cluster in which two workers are slowed down."""
    x = np.random.default_rng(0).uniform(-12, 12, 2000)
    examples = [
        Example("xsinx", f"Compute x * sin(x) for {len(x):,} numbers", FUNCTIONS["xsinx"], x)
    ]
    print(_INTRODUCTION, flush=True)
    if importlib.util.find_spec("sklearn"):
        examples.append(digits_example())
    else:
        say("To classify handwritten digits too, install bacc with its `demo` extra.")
    say("Starting the workers...")
    functions = {example.name: example.function for example in examples}
    delays = dict.fromkeys(_STRAGGLERS, _DELAY)
    with (
        LocalCluster(_WORKERS, functions=functions, delays=delays) as cluster,
        Client(cluster.address) as client,
    ):
        client.compute("xsinx", x, **_SCHEMES["berrut"])  # not timed: it opens the connections
        for number, example in enumerate(examples, 1):
            print(f"\n{number}. {example.title}\n", flush=True)
            header = ["Scheme", "Result", "Time", "Error", "Estimated error"]
            header += [] if example.labels is None else ["Accuracy"]
            print_table(header, [_job_row(client, example, scheme) for scheme in _SCHEMES], left=2)
            # Let the stragglers finish what "auto" left them. Until then, the next "uncoded" job
            # would give their blocks to idle workers, and would not show the wait.
            time.sleep(_DELAY)
        print(_ERRORS_NOTE)

        print(f"\n{len(examples) + 1}. Search {_VECTORS:,} vectors for the {_K} nearest to a query")
        print(_SEARCH_INTRODUCTION, flush=True)
        header = ["Scheme", "Result", "Time", "Correct hits", "Memory vs. one copy"]
        print_table(header, [*_search_rows(client)], left=2)


def _job_row(client: Client, example: Example, scheme: str) -> list[str]:
    """Run one job, check it against NumPy, and format its row of the table."""
    result = client.compute(example.name, example.x, scheme=scheme, **_SCHEMES[scheme])
    error = relative_error(result.values, example.function(example.x))
    is_exact = bool(result.exact.all())
    if is_exact and not error <= _ROUNDING:
        raise BaccError(f"{scheme} called its result exact, but it is off by {error:.1e}")
    row = [
        scheme,
        "exact" if is_exact else "approximate",
        _milliseconds(result.latency),
        _percentage(error),
        _percentage(result.error_estimate),
    ]
    if example.labels is not None:
        row.append(f"{np.mean(result.values.argmax(axis=1) == example.labels):.1%}")
    return row


def _search_rows(client: Client) -> Iterator[list[str]]:
    """Search plain shards and an erasure code, check the hits against NumPy, and format them."""
    random = np.random.default_rng(0)
    vectors, query = random.normal(size=(_VECTORS, _DIMENSIONS)), random.normal(size=_DIMENSIONS)
    cosines = vectors @ query / (np.linalg.norm(vectors, axis=1) * np.linalg.norm(query))
    nearest = np.argsort(-cosines)[:_K]
    for scheme, blocks in ("uncoded", _WORKERS), ("parity", _FAST):
        hits = client.put("vectors", vectors, scheme=scheme, blocks=blocks).search(query, _K)
        is_right = np.array_equal(hits.rows, nearest) and np.allclose(hits.scores, cosines[nearest])
        if hits.exact and not is_right:
            raise BaccError(f"{scheme} called its search exact, but NumPy finds other hits")
        yield [
            scheme,
            "exact" if hits.exact else "partial",
            _milliseconds(hits.latency),
            f"{np.isin(nearest, hits.rows).sum()} of {_K}",
            f"{client.status().datasets[0].bytes / vectors.nbytes:.2f}×",
        ]


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms"


def _percentage(error: float) -> str:
    if not np.isfinite(error):
        return "unknown"
    return "0" if error <= _ROUNDING else f"{error:.3%}"


def digits_example() -> Example:
    """Train a small network on half of scikit-learn's digits, to classify the other half."""
    from sklearn.datasets import load_digits
    from sklearn.neural_network import MLPClassifier

    images, labels = load_digits(return_X_y=True)
    images = images / 16
    network = MLPClassifier(
        (32,), solver="lbfgs", alpha=0.1, max_iter=2000, tol=1e-3, random_state=0
    )
    network.fit(images[::2], labels[::2])
    (first, second), (first_bias, second_bias) = network.coefs_, network.intercepts_

    def scores(x: Array) -> Any:
        return np.maximum(x @ first + first_bias, 0) @ second + second_bias

    title = f"Classify {len(images[1::2])} handwritten digits with a small neural network"
    return Example("digits", title, scores, images[1::2], labels[1::2])

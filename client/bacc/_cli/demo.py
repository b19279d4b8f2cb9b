"""`bacc demo`."""

import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bacc._cli.output import error_text, print_table, say
from bacc._client import Client
from bacc._local.cluster import LocalCluster
from bacc_common.data.arrays import Array, relative_error
from bacc_common.functions import FUNCTIONS

_WORKERS = 12
_DELAYS = {3: 1.0, 7: 1.0}
_INDEX = 50_000, 128
_CODED: dict[str, Any] = {"blocks": 8, "wait_for": _WORKERS - len(_DELAYS)}
_METHODS: dict[str, dict[str, Any]] = {
    "wait for everyone": {"scheme": "uncoded", "wait_for": _WORKERS},
    "BACC berrut": {"scheme": "berrut", **_CODED},
    "BACC systematic": {"scheme": "systematic", **_CODED},
}


@dataclass(frozen=True)
class Example:
    name: str
    function: Callable[[Array], Array]
    x: Array
    labels: Array | None = None


def demo() -> None:
    """Start a local cluster with stragglers, and compare coding with waiting."""
    examples = [
        Example("xsinx", FUNCTIONS["xsinx"], np.random.default_rng(0).uniform(-12, 12, 2000))
    ]
    if importlib.util.find_spec("sklearn"):
        examples.append(digits_example())
    else:
        say("For the handwritten digits too, install bacc with its `demo` extra.")
    say(f"Starting {_WORKERS} workers, {len(_DELAYS)} of them {max(_DELAYS.values()):g} s slow...")
    functions = {example.name: example.function for example in examples}
    rows: list[list[str] | None] = []
    with (
        LocalCluster(_WORKERS, functions=functions, delays=_DELAYS) as cluster,
        Client(cluster.address) as client,
    ):
        client.compute("xsinx", examples[0].x, **_CODED)  # the first job also opens the connections
        for example in examples:
            rows += [*(_row(client, example, method) for method in _METHODS), None]
        searches = [*_search_rows(client)]
    print_table(("Function", "Method", "Time", "Error", "Estimate", "Accuracy"), rows, left=2)
    print(f"\nA search of {_INDEX[0]:,} vectors that stay on the workers:")
    print_table(("Held as", "Memory", "Time", "Error", "Top ten found"), searches)


def _search_rows(client: Client) -> Iterator[list[str]]:
    random = np.random.default_rng(0)
    vectors, query = random.normal(size=_INDEX), random.normal(size=_INDEX[1])
    truth = vectors @ query
    for held_as, scheme, blocks in (
        ("plain shards", "uncoded", 12),
        ("parity, any 10", "parity", 10),
    ):
        index = client.put("index", vectors, scheme=scheme, blocks=blocks)
        result = index.compute("dot", params={"v": query})
        found = np.intersect1d(np.argsort(result.values)[-10:], np.argsort(truth)[-10:])
        memory = client.status().datasets[0].bytes / vectors.nbytes
        error = relative_error(result.values, truth)
        yield [
            held_as,
            f"{memory:.1f}×",
            f"{result.latency:.3f} s",
            error_text(error if error > 1e-12 else 0),
            str(len(found)),
        ]


def _row(client: Client, example: Example, method: str) -> list[str]:
    result = client.compute(example.name, example.x, **_METHODS[method])
    error = relative_error(result.values, example.function(example.x))
    hits = None if example.labels is None else result.values.argmax(axis=1) == example.labels
    return [
        example.name,
        method,
        f"{result.latency * 1000:.0f} ms",
        error_text(error if error > 1e-12 else 0),
        error_text(result.error_estimate),
        "" if hits is None else f"{hits.mean():.1%}",
    ]


def digits_example() -> Example:
    """A small network, trained on half of scikit-learn's digits, and the other half to classify."""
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

    return Example("digits", scores, images[1::2], labels[1::2])

"""Functions for the shared cluster."""

import asyncio
import builtins
import multiprocessing
import threading
import time
from pathlib import Path

import numpy as np

import bacc

LOCK = threading.Lock()


@bacc.function(max_batch=3)
def at_most_three(batch, factor=2):
    """Doubles."""
    with LOCK:  # which cannot be pickled, so this function must travel by name
        assert len(batch) <= 3
    return batch * factor


def raises(x):
    raise ValueError("the sensor is unplugged")


def gated(x, gate):
    """Blocks while the file `gate` exists."""
    while Path(gate).exists():
        time.sleep(0.01)
    return x


def compares(x, given, expected):
    """Fails unless the parameter `given` arrived as the text `expected` describes it."""
    assert describe(given) == expected, describe(given)
    return x


def describe(value):
    return f"{type(value).__name__} {getattr(value, 'dtype', '')} {value!r}"


def price(batch):
    value = batch["spot"] * np.tanh(batch["volatility"][:, 0])
    return {"price": value, "greeks": np.stack([batch["spot"], value], axis=1).astype("f4")}


_OUTPUTS = {}


def reuses(x):
    output = np.tanh(x, out=_OUTPUTS.setdefault(x.shape, np.empty(x.shape)))
    time.sleep(0.0005)
    return output


def throws(x, name):
    raise {**vars(builtins), **vars(asyncio)}[name]


def pooled(x, method):
    """Leaving the pool's block ends its processes by SIGTERM."""
    with multiprocessing.get_context(method).Pool(1) as pool:
        return np.array(pool.map(lambda item: 2 * item, x))


def wide_and_uneven(x):
    time.sleep(x[0])
    return np.repeat(x[:, None], 6000, axis=1)


def boxes(x, kind="arrays"):
    """A detector: item i has as many hits as its first number says."""
    hits = [np.full((int(item[0]), 4), item[1]) for item in x]
    if kind == "records":
        return [{"boxes": own, "label": "cat"} for own in hits]
    return [own.tolist() for own in hits] if kind == "lists" else hits


def lengths(items, hang_on=None):
    time.sleep(600 * (hang_on in items))
    return {"items": items, "length": np.array([float(len(item)) for item in items])}


def rows(frame):
    """All that a function can see of each row of a DataFrame."""
    form = f"{frame.index.names} {frame.index.dtype} {frame.columns!r} {frame.dtypes.tolist()}"
    return [f"{form} {row!r}" for row in frame.itertuples(name=None)]


def centres(x):
    return x - x.mean(axis=0)


def within(x, low, high):
    if not ((low < x) & (x < high)).all():
        raise ValueError("out of range")
    return x


ALL = {
    "within": within,
    "boxes": boxes,
    "captions": lambda x, texts: [texts[int(number)] for number in x],
    "centres": centres,
    "centres_cut": bacc.function(centres, split=True),
    "centres_whole": bacc.function(centres, split=False),
    "echo": lambda x: x,
    "echo_in_threes": bacc.function(lambda x: x, max_batch=3),
    "first": bacc.function(lambda x: [x[0]] * len(x), split=True),
    "lengths": lengths,
    "running_total": np.cumsum,
    "softmax_along": lambda x, axis: np.exp(x) / np.exp(x).sum(axis, keepdims=True),
    "pairs": bacc.function(lambda x: np.subtract.outer(x, x), split=True),
    "rows": rows,
    "rows_of_numbers": bacc.function(rows, frame=True),
    "rows_of_table": lambda x: {"rows": rows(x["table"]), "weight": x["weight"]},
    "summary": bacc.function(lambda x: {"n": len(x["a"]), "all": [*x["b"], "end"]}, split=False),
    "wide_and_uneven": wide_and_uneven,
    "squeezes": lambda x: x[:, :1].squeeze(),
    "affine": lambda x, scale=1.0: scale * x[:, :2] + 1,
    "compares": compares,
    "price": price,
    "reuses": reuses,
    "throws": throws,
    "pooled": pooled,
    "names": lambda x: np.array(["no", "=certainly"], object)[(x[:, 0] > 0.5).astype(int)],
    "type_of": lambda x: np.full(len(x), x.dtype.name),
    "pair": lambda x: (x.mean(axis=1), x.std(axis=1)),
    "raises": raises,
    "gated": gated,
    "shouts": lambda x: {}["é\n" * 20_000],
    "one_number": lambda x: x.sum(),
    "one_short": lambda x: x[1:],
    "labels": lambda x: x.argmax(axis=1),
    "nothing": lambda x: None,
    "in_place": lambda x: np.multiply(x, 2, out=x),
    "widen": lambda x, times: np.repeat(x[:, None], times, axis=1),
}

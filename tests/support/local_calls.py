"""Functions, modules and inputs of every kind, drawn in pairs on which a local call works."""

import numpy as np
import pandas as pd
import torch
from torch import nn

import bacc

NUMPY_TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"]
TORCH_TYPES = [
    "bool",
    "uint8",
    "int8",
    "int32",
    "int64",
    "float16",
    "bfloat16",
    "float32",
    "float64",
]


def described(x):
    """For each item, all that a function can see of it and of its container."""
    if isinstance(x, dict):
        rows = zip(*map(described, x.values()), strict=True)
        return [str([*zip(x, row, strict=True)]) for row in rows]
    if isinstance(x, pd.DataFrame):
        return [f"{x.dtypes.to_dict()} {row!r}" for row in x.itertuples(name=None)]
    return [f"{type(x).__name__} {getattr(x, 'dtype', '')} {item!r}" for item in x]


class Pixels(nn.Module):
    """Takes any type, and treats bytes in its own way."""

    def __init__(self, dtype):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor([1.5], dtype=dtype))

    def forward(self, x):
        return (x / 255 if x.dtype == torch.uint8 else x) * self.gain


class Timed(Pixels):
    def forward(self, pixels, time):
        return {"pixels": super().forward(pixels), "time": time + 1}


class Ranks(nn.Module):
    def forward(self, x):
        return x.double().argsort(dim=0, stable=True)


def _overwrites(x):
    x *= x
    return x


def _squeezes(x):
    return x[:, :1].squeeze() if len(x.shape) > 1 else x[:, None].squeeze()


ON_ANYTHING = {"described": described}
ON_ARRAYS = {
    "echo": lambda x: x,
    "in_threes": bacc.function(lambda x: x, max_batch=3),
    "overwrites": _overwrites,
    "squeezes": _squeezes,
    "two_outputs": lambda x: {"same": x, "is_large": x > 0},
    "running_total": lambda x: x.cumsum(0),
    "reverses": lambda x: x[[*range(len(x))][::-1]],
    "repeats_the_first": lambda x: x[[0] * len(x)],
}
ON_FRAMES = {
    "weighs": lambda x: (x["id"] % 7 * x["weight"]).to_numpy(),
    "ids": lambda x: x["id"].to_numpy() + 1,
    "shares": lambda x: (x["weight"].astype(float) / x["weight"].astype(float).sum()).to_numpy(),
}
ON_LISTS = {
    "echoes_list": lambda x: x,
    "numbers": lambda x: [f"{n}: {item!r}" for n, item in enumerate(x)],
}
MODULES = {
    "pixels": Pixels(torch.float32),
    "narrow_pixels": Pixels(torch.bfloat16),
    "ranks": Ranks(),
}
ON_DICTS = {"timed": Timed(torch.bfloat16), "half_timed": Timed(torch.float16)}
ALL = ON_ANYTHING | ON_ARRAYS | ON_FRAMES | ON_LISTS | MODULES | ON_DICTS


def draw(rng):
    """Return the name of a function, and an input for it."""
    count = rng.choice([2, 3, 5, 8, 33, 200])

    def numbers():
        shape = count, *[(), (1,), (3,), (2, 2)][rng.integers(4)]
        return rng.integers(0, 120, shape) * rng.choice([1, 0.37, 0.013])

    def array():
        return numbers().astype(rng.choice(NUMPY_TYPES))

    def tensor():
        return torch.tensor(numbers()).to(getattr(torch, rng.choice(TORCH_TYPES)))

    def frame():
        weight = rng.uniform(1, 9, count).astype(rng.choice(["f4", "f8", "u1"]))
        columns = {"id": rng.integers(2**62, size=count), "weight": weight}
        more = {"word": words()} if rng.integers(2) else {}
        return pd.DataFrame(columns | more, rng.permutation(count))

    def words():
        return [f"wörd {n}" for n in rng.integers(99, size=count)]

    def rows():
        return [[int(n) + 2**60, 0.5] for n in rng.integers(99, size=count)]

    def records():
        return [
            {"a": np.ones(n, "f2"), "b": (n, None)} for n in rng.integers(9, size=count).tolist()
        ]

    def pair():
        return {"pixels": tensor(), "time": tensor()}

    def mixed():
        return {"array": array(), "tensor": tensor(), "words": words(), "frame": frame()}

    kinds = [
        (array, ON_ARRAYS),
        (tensor, ON_ARRAYS),
        (tensor, MODULES),
        (frame, ON_FRAMES),
        (words, ON_LISTS),
        (rows, ON_LISTS),
        (records, ON_LISTS),
        (pair, ON_DICTS),
        (mixed, {}),
    ]
    make, functions = kinds[rng.integers(len(kinds))]
    return str(rng.choice([*functions, *ON_ANYTHING])), make()

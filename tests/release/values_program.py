"""Saves what every fixed scheme gives for some survivors, to the file that it is given."""

import itertools
import sys

import numpy as np
import pandas as pd
import torch

import bacc

CASES = {
    "berrut": {},
    "spline": {},
    "systematic": {},
    "lagrange": {"degree": 2, "blocks": 3},
    "parity": {"degree": 1},
    "replication": {"fill": "kriging"},
    "uncoded": {"fill": "kriging"},
    "hedged": {},
}

if __name__ == "__main__":
    x, saved = np.random.default_rng(0).uniform(size=(3000, 3)), {}
    for scheme, lost in itertools.product(CASES, [[], [0], [2, 7]]):
        f = (lambda batch: 2 * batch + 1) if "degree" in CASES[scheme] else np.tanh
        result = bacc.simulate(f, x, workers=9, stragglers=lost, scheme=scheme, **CASES[scheme])
        for field in "values", "exact", "item_errors":
            saved[f"{scheme} {lost} {field}"] = getattr(result, field)
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh())
    whole = (100 * x).astype("u1")
    inputs = (
        x,
        x.astype("f2"),
        whole,
        x > 0.5,
        torch.tensor(x),
        pd.DataFrame(x).assign(n=1)[[0, 1, "n"]],
    )
    asks = {"scheme": "berrut"}, {"wait_for": 7}, {"arrange": "none"}, {"stragglers": [4]}
    for (number, given), options, f in itertools.product(enumerate(inputs), asks, [np.sin, module]):
        result = bacc.simulate(f, given, workers=9, **options)
        saved[f"{number} {options} {type(f).__name__}"] = np.asarray(result.values)
    np.savez(sys.argv[1], **saved)

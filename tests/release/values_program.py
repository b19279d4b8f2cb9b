"""Saves what every fixed scheme gives for some survivors, to the file that it is given."""

import itertools
import sys

import numpy as np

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
    np.savez(sys.argv[1], **saved)

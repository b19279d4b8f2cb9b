import numpy as np
import pytest

import bacc
from tests.support.oracles import error

SCHEMES = [
    {"scheme": "berrut"},
    {"scheme": "spline"},
    {"scheme": "systematic"},
    {"scheme": "parity"},
    {"scheme": "lagrange", "degree": 1},
    {"scheme": "replication", "fill": "nearest"},
    {"scheme": "uncoded", "fill": "nearest"},
    {"scheme": "uncoded", "fill": "kriging"},
]


@pytest.mark.parametrize("options", SCHEMES, ids=lambda options: options["scheme"])
@pytest.mark.parametrize("width", [1, 2, 6, 60])
def test_units_and_offsets_change_neither_error_nor_estimate(rng, options, width):
    x = rng.normal(size=(400, min(width, 4))) @ rng.normal(size=(min(width, 4), width))
    weights = rng.normal(size=(width, 3)) / width**0.5
    scale, shift = 10.0 ** rng.uniform(-6, 6, width), rng.normal(size=width) * 1e5

    def outcome(f, items):
        results = [
            bacc.simulate(f, items, workers=12, blocks=8, stragglers=[lost, 9], **options)
            for lost in (1, 4, 6)
        ]
        return np.mean([(error(r.values, f(items)), r.error_estimate) for r in results], axis=0)

    plain = outcome(lambda v: np.tanh(v @ weights), x)
    other = outcome(lambda v: np.tanh((v / scale - shift) @ weights), (x + shift) * scale)
    np.testing.assert_allclose(other, plain, rtol=0.25)


def test_one_wild_value_does_not_hide_its_column(rng):
    x = rng.normal(size=(256, 2))
    wild = x.copy()
    wild[0, 0] = 9999

    def typical_error(items):
        result = bacc.simulate(np.tanh, items, workers=12, stragglers=[3, 7])
        return np.median(np.abs(result.values - np.tanh(items))[:, 0])

    assert typical_error(wild) < 1.5 * typical_error(x)

"""Draw the manual's picture of Berrut coding, from a real job on four scalars."""

import numpy as np

import bacc
from bacc_common.codes.barycentric import berrut_basis
from bacc_common.codes.points import anchors, worker_points
from benchmarks import harness

ITEMS = np.array([2.6, 1.9, 1.3, 0.3])
WORKERS, LOST = 10, [3, 7]
FINE = np.linspace(-1, 1, 400)


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    at, points = anchors(len(ITEMS), "chebyshev"), worker_points(WORKERS, "chebyshev")
    curve, shares = (berrut_basis(at, targets) @ ITEMS for targets in (FINE, points))
    came = np.delete(np.arange(WORKERS), LOST)
    replies = np.sin(shares)
    decoded = bacc.simulate(
        np.sin, ITEMS, workers=WORKERS, blocks=len(ITEMS), stragglers=LOST, arrange="none"
    ).values
    np.testing.assert_allclose(berrut_basis(points[came], at) @ replies[came], decoded)

    canvas, (encode, compute, decode) = harness.figure(1, 3, (11, 3.5), sharex=True)
    encode.plot(FINE, curve, "C7", label="the curve through the items")
    encode.plot(points, shares, "oC0", label="shares, one for each worker")
    encode.plot(at, ITEMS, "sC1", markersize=9, label="items")
    encode.set(title="1. The master encodes items", ylabel="input")
    for axes in compute, decode:
        axes.plot(points[came], replies[came], "oC0", label="replies")
    compute.plot(points[LOST], replies[LOST], "xC3", markersize=9, mew=2, label="late or lost")
    compute.set(title="2. Workers apply the function", ylabel="output")
    decode.plot(FINE, berrut_basis(points[came], FINE) @ replies[came], "C7", label="a new curve")
    decode.plot(at, decoded, "sC1", markersize=9, label="decoded values")
    decode.plot(at, np.sin(ITEMS), "+k", markersize=13, label="true values")
    decode.set(title="3. The master decodes every item")
    decode.sharey(compute)
    encode.legend(*(entries[::-1] for entries in encode.get_legend_handles_labels()), frameon=False)
    for axes in compute, decode:
        axes.legend(frameon=False, loc="lower center")
    for axes in encode, compute, decode:
        axes.set(xticks=at, xticklabels=[], yticks=[], xlabel="position on the curve")
    harness.save(flags.out, "method", canvas)


if __name__ == "__main__":
    main()

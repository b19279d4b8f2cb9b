"""Repeat the simulations of Jahani-Nezhad and Maddah-Ali's paper, and judge each of its claims.

Inputs are not arranged, and N counts the workers, as in the paper's experiments. Its 100 functions
meet the same 1,000 straggler draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

import bacc
from bacc_common.batch.arrays import Array, relative_error
from bacc_common.codes.barycentric import berrut_basis
from bacc_common.codes.options import Options
from bacc_common.codes.schemes.berrut import Berrut
from bacc_worker.functions.builtins import xsinx
from benchmarks import harness

Claim = tuple[str, str, str]
LOST_PARTS = np.arange(10) / 10


@dataclass
class Study:
    out: Path
    functions: int
    draws: int

    def errors(self, scheme: Berrut, x: Array, f: Callable[[Array], Array]) -> Array:
        """Relative errors by (part lost, draw, function). `x` has a column for each function."""
        random, replies, truth = np.random.default_rng(1), f(scheme.encoder @ x), f(x)

        def error(part: float) -> Array:
            kept = np.sort(random.permutation(scheme.workers)[round(part * scheme.workers) :])
            difference = scheme.decoder(kept) @ replies[kept] - truth
            return np.linalg.norm(difference, axis=0) / np.linalg.norm(truth, axis=0)

        return np.array([[error(part) for _ in range(self.draws)] for part in LOST_PARTS])

    def polynomials(
        self, workers: int, blocks: int, degree: int, points: str = "chebyshev"
    ) -> Array:
        random = np.random.default_rng(0)
        coefficients = random.uniform(-10, 10, (degree + 1, self.functions))
        x = random.uniform(-1, 1, (blocks, self.functions))
        scheme = Berrut(workers, blocks, Options(points=points))
        return self.errors(scheme, x, lambda v: polyval(v, coefficients, tensor=False))


def verdict(holds: bool, partly: bool = False) -> str:
    return "holds" if holds else "holds in part" if partly else "**does not reproduce**"


def plot_errors(
    axis: Any, workers: int, errors: Array, label: str = "", spread: bool = False
) -> None:
    lost, means = LOST_PARTS * workers, errors.mean(axis=1)
    [line] = axis.semilogy(lost, means.mean(axis=1), label=f"{label}mean")
    axis.semilogy(
        lost, np.median(errors, axis=(1, 2)), "--", c=line.get_color(), label=f"{label}median"
    )
    if spread:
        axis.fill_between(
            lost, means.min(axis=1), means.max(axis=1), alpha=0.15, label="all functions"
        )
    axis.set(xlabel="stragglers", ylabel="relative error")
    axis.legend(fontsize=8, loc="lower right")


def lebesgue(study: Study) -> Iterator[Claim]:
    canvas, (left, right) = harness.figure(1, 2, (10, 3.8))
    z, closest = np.linspace(-1, 1, 2001), 0.0
    for lost in 0, 2, 5:
        gap = range(20 - lost // 2, 20 - lost // 2 + lost)
        left.plot(
            z,
            bacc.lebesgue_function(z, 41, gap),
            lw=1,
            label=f"{lost} neighbours lost",
            zorder=9 - lost,
        )
        sizes = [12, 20, 40, 80, 160, 320]
        constants = [bacc.lebesgue_constant(n, range(n // 2, n // 2 + lost)) for n in sizes]
        bounds = [bacc.lebesgue_bound(n, lost) for n in sizes]
        [line] = right.loglog(sizes, constants, "o-", label=f"{lost} lost")
        right.loglog(sizes, bounds, "--", c=line.get_color())
        closest = max(closest, *np.divide(constants, bounds))
    left.set(xlabel="z", ylabel="Lebesgue function, 41 workers")
    right.set(xlabel="workers", ylabel="Lebesgue constant (dashed: its bound)")
    harness.ticks(right, sizes)
    left.legend(fontsize=8)
    right.legend(fontsize=8, ncols=3, loc=(0.3, 0.34))
    harness.save(study.out, "paper-lebesgue", canvas)
    yield (
        "The Lebesgue constant is under its bound",
        f"At most {closest:.0%} of it",
        verdict(closest < 1),
    )


def error_bound(study: Study) -> Iterator[Claim]:
    canvas, axis = harness.figure()
    z, x, closest = np.linspace(-1, 1, 4001), np.random.default_rng(0).uniform(-1, 1, 8), 0.0
    anchors = Berrut(2, len(x), Options()).anchors
    g = xsinx(berrut_basis(anchors, z) @ x)
    slope = np.gradient(g, z, edge_order=2)
    sizes = {"slope": np.abs(slope).max(), "curvature": np.abs(np.gradient(slope, z)).max()}
    for lost in 0, 2, 5:
        counts, errors = [20, 40, 80, 160, 320, 640], []
        for workers in counts:
            scheme = Berrut(workers, len(x), Options())
            kept = np.delete(np.arange(workers), range(workers // 2, workers // 2 + lost))
            decoded = berrut_basis(scheme.points[kept], z) @ xsinx(scheme.encoder[kept] @ x)
            errors.append(np.abs(decoded - g).max())
        bounds = [bacc.error_bound(workers, lost, **sizes) for workers in counts]
        [line] = axis.loglog(counts, errors, "o-", label=f"{lost} neighbours lost")
        axis.loglog(counts, bounds, "--", c=line.get_color())
        closest = max(closest, *np.divide(errors, bounds))
    axis.set(xlabel="workers", ylabel="largest error (dashed: its bound)", title="x·sin x, K = 8")
    harness.ticks(axis, counts)
    axis.legend(fontsize=8)
    harness.save(study.out, "paper-error-bound", canvas)
    found = f"At least {1 / closest:,.0f} times below it: too loose to plan with"
    yield "The error is under its bound", found, verdict(closest < 1)


def polynomials(study: Study) -> Iterator[Claim]:
    canvas, axes = harness.figure(2, 2, (10, 6.5))
    cases = [(500, 20, 25), (700, 20, 35), (700, 30, 35), (500, 30, 25)]
    medians, means = [], []
    for axis, case in zip(axes.flat, cases, strict=True):
        errors = study.polynomials(*case)
        plot_errors(axis, case[0], errors, spread=True)
        axis.set_title(f"(N, K, degree) = {case}", fontsize=10)
        medians.append(np.median(errors, axis=(1, 2)))
        means.append(errors[2].mean())
    harness.save(study.out, "paper-polynomials", canvas)
    typical = [median[2] for median in medians]
    yield (
        "Polynomials have a reasonable error (we take: under 0.1) below Lagrange's threshold",
        f"With 20% lost, medians of {min(typical):.2g} to {max(typical):.2g}, "
        f"but means of {min(means):.1e} to {max(means):.1e}",
        verdict(max(means) < 0.1, min(typical) < 0.1),
    )
    rising = sum((np.diff(median) > 0).all() for median in medians)
    found = f"The median rises with every tenth lost in {rising} of 4 cases"
    yield "More replies give less error", found, verdict(rising == 4, rising > 0)


def point_families(study: Study) -> Iterator[Claim]:
    canvas, axis = harness.figure()
    errors = {name: study.polynomials(500, 20, 25, name) for name in ("chebyshev", "equidistant")}
    for name, found in errors.items():
        plot_errors(axis, 500, found, f"{name}, ")
    axis.set_title("(N, K, degree) = (500, 20, 25)")
    harness.save(study.out, "paper-points", canvas)
    mean, median = (
        np.median(average(errors["equidistant"], (1, 2)) / average(errors["chebyshev"], (1, 2)))
        for average in (np.mean, np.median)
    )
    yield (
        "Chebyshev points give a tenth of the error of equidistant ones",
        f"Equidistant points have {mean:.2g} times the mean error, "
        f"and {median:.2g} times the median",
        verdict(min(mean, median) >= 10, max(mean, median) >= 10),
    )


def wide_xsinx(study: Study) -> Iterator[Claim]:
    x, random = np.linspace(-12, 12, 20), np.random.default_rng(0)
    draws = (harness.draw_stragglers(random, 60, 20) for _ in range(study.draws))
    options: dict[str, Any] = {"workers": 60, "blocks": 20, "arrange": "none"}
    results = [bacc.simulate(xsinx, x, stragglers=lost, **options).values for lost in draws]
    results.sort(key=lambda values: relative_error(values, xsinx(x)))
    canvas, axis = harness.figure()
    curve, errors = np.linspace(-12, 12, 400), []
    axis.plot(curve, xsinx(curve), c="0.6", label="x·sin x")
    for part, marker, name in (0.5, "o", "the median draw"), (0.95, "x", "the 95th percentile"):
        values = results[int(part * len(results))]
        axis.plot(x, values, marker, label=name)
        errors.append(relative_error(values, xsinx(x)))
    axis.set(xlabel="x", title="K = 20, N = 60, 20 stragglers")
    axis.legend(fontsize=8)
    harness.save(study.out, "paper-xsinx-wide", canvas)
    found = f"A median error of {errors[0]:.2f}, and {errors[1]:.2f} at the 95th percentile"
    yield (
        "x·sin x on [−12, 12] is followed closely (we take: under 0.1)",
        found,
        verdict(errors[0] < 0.1, errors[0] < 0.3),
    )


def narrow_xsinx(study: Study) -> Iterator[Claim]:
    canvas, axes = harness.figure(1, 2, (10, 3.8), sharey=True)
    means = []
    for axis, workers in zip(axes, (250, 300), strict=True):
        for blocks in 20, 30:
            x = np.random.default_rng(0).uniform(-1, 1, (blocks, study.functions))
            errors = study.errors(Berrut(workers, blocks, Options()), x, xsinx)
            plot_errors(axis, workers, errors, f"K = {blocks}, ")
            means.append(errors[2].mean())
        axis.set_title(f"x·sin x, N = {workers}")
    harness.save(study.out, "paper-xsinx", canvas)
    found = f"With 20% lost, means of {min(means):.3f} to {max(means):.3f}"
    yield (
        "x·sin x on [−1, 1] has a small error (we take: under 0.1)",
        found,
        verdict(max(means) < 0.1),
    )


def lagrange(study: Study) -> Iterator[Claim]:
    canvas, axis = harness.figure()
    random, degree, counts = np.random.default_rng(0), 5, [2, 4, 8, 12, 20, 30, 40]
    methods = {
        "lagrange, replies at the threshold": ({"scheme": "lagrange", "degree": degree}, 1.0),
        "lagrange, 1.5 times as many": ({"scheme": "lagrange", "degree": degree}, 1.5),
        "berrut, replies at that threshold": ({}, 1.0),
    }
    last = []
    for name, (options, surplus) in methods.items():
        medians = []
        for blocks in counts:
            replies, errors = int(surplus * ((blocks - 1) * degree + 1)), []
            workers = round(1.5 * replies)
            for _ in range(max(study.draws // 20, 1)):
                x, params = (
                    random.uniform(-1, 1, blocks),
                    {"coefficients": random.uniform(-10, 10, degree + 1)},
                )
                lost = harness.draw_stragglers(random, workers, workers - replies)
                result = bacc.simulate(
                    "polynomial",
                    x,
                    workers=workers,
                    blocks=blocks,
                    stragglers=lost,
                    params=params,
                    arrange="none",
                    **options,
                )
                errors.append(relative_error(result.values, polyval(x, params["coefficients"])))
            medians.append(max(np.median(errors), 1e-16))
        axis.semilogy(counts, medians, "o-", label=name)
        last.append(medians[-1])
    axis.set(
        xlabel="K",
        ylabel="median relative error",
        title="Degree 5, a third of the workers lost, float64",
    )
    axis.legend(fontsize=8)
    harness.save(study.out, "paper-lagrange", canvas)
    yield (
        "Lagrange coding is numerically unstable",
        f"At K = 40 and degree 5 its error is {last[0]:.0e} at the threshold of 196 replies, and "
        f"{last[1]:.0e} with half as many again; Berrut's is {last[2]:.0e}",
        verdict(min(last[:2]) > last[2], last[0] > 1e-9),
    )


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    study = Study(flags.out, *((10, 5) if flags.quick else (100, 1000)))
    parts = lebesgue, error_bound, polynomials, point_families, wide_xsinx, narrow_xsinx, lagrange
    claims = [claim for part in parts for claim in part(study)]
    harness.table(flags.out, "paper", ["Claim", "Our result", "Verdict"], claims)


if __name__ == "__main__":
    main()

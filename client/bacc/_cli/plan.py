"""`bacc plan`, which compares schemes on a sample of the user's data."""

import math
import re
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from bacc._cli.flags import Json, Params, Weights, flag, parse_params, with_flags
from bacc._cli.input_flags import InputFile, input_flags
from bacc._cli.output import error_text, one_line, print_json, print_table
from bacc._files.contents import Dialect, is_numeric
from bacc._files.plots import check_plot, plotting
from bacc._files.reading import read_batch
from bacc._planning.forecast import Forecast
from bacc._planning.profiles import PROFILES, Profile, profile_of
from bacc._planning.trials import Trial, recommend, replication_wins, run_trials
from bacc_common.batch.checks import check_amount
from bacc_common.errors import InputError
from bacc_worker.functions import Function, is_source, load_one


@with_flags(input=input_flags)
def plan(
    input: InputFile,
    function: Annotated[
        str,
        flag("A built-in function's name, FILE.py:NAME, MODULE:NAME or FILE.onnx.", metavar="NAME"),
    ],
    workers: Annotated[int, flag("How many workers the cluster will have.")],
    stragglers: Annotated[int, flag("How many slow workers a job should do without.")],
    tolerance: Annotated[float, flag("The mean relative error that is good enough.")] = 0.05,
    blocks: Annotated[
        list[int] | None,
        flag("A number of blocks to try cutting the batch into. Repeatable.", min=1),
    ] = None,
    degree: Annotated[
        int | None, flag("The function's degree if it is a polynomial, to try lagrange too.", min=1)
    ] = None,
    draws: Annotated[int, flag("How many random sets of stragglers to try.")] = 30,
    task_times: Annotated[
        str,
        flag(
            f"How task times vary: {', '.join(PROFILES)}, or a file of measured times. "
            "The profile lambda was measured on AWS Lambda.",
            metavar="NAME|FILE",
        ),
    ] = "lambda",
    deadline: Annotated[
        float | None, flag("Also simulate the scheme auto with a deadline of this many seconds.")
    ] = None,
    param: Params = None,
    weights: Weights = None,
    plot: Annotated[
        Path | None, flag("Save a plot of the error against the work per worker.", metavar="FILE")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare the error and the simulated latency of schemes on a typical batch of yours.

    It needs no cluster, and ends with the flags that it recommends for `bacc run`.
    """
    check_amount("--tolerance", tolerance)
    if plot is not None:
        check_plot(plot)
    if weights and not is_source(function):
        raise InputError("--weights goes with a --function like FILE.py:NAME")
    if deadline is not None:
        check_amount("--deadline", deadline, zero=False)
    profile = _profile(task_times, input.dialect, input.limit)
    with redirect_stdout(sys.stderr):
        f = load_one(function, weights)[1] if is_source(function) else function
        how = {"limit": input.limit, "by_name": cache(lambda: Function(f).rules.frame)}
        if not is_numeric(x := read_batch(input.source, input.dialect, **how).values):
            raise InputError(f"{input.source}: only numbers can be coded, so just use bacc run")
        report = run_trials(
            f,
            x,
            workers,
            stragglers,
            blocks=blocks,
            draws=draws,
            degree=degree,
            params=parse_params(param),
            profile=profile,
            deadline=deadline,
        )
    trials, cost = report.trials, report.cost
    best, wins = recommend(trials, tolerance), replication_wins(trials)
    if plot is not None:
        _draw(plot, trials)
    if as_json:
        content: dict[str, Any] = {"trials": [*map(asdict, trials)], "recommended": asdict(best)}
        content["auto"] = [*map(asdict, report.auto)]
        content["task_seconds"] = {"fixed": cost.fixed, "per_item": cost.per_item}
        print_json("plan", {**content, "replication_wins_at_blocks": wins})
        return

    rows: list[tuple[str, ...] | None] = []
    for _, same_blocks in groupby(trials, lambda trial: trial.blocks):
        rows += [*map(_row, same_blocks), None]
    rows += map(_auto_row, report.auto)
    print_table(
        ("Scheme", "Blocks", "Work per worker", "Mean error", "Worst error", "p50, ms", "p99, ms"),
        rows,
    )
    print("\nErrors are relative L2. Lost items of a baseline get the better of its two fills.")
    fixed, per_item = _milliseconds(cost.fixed), _milliseconds(cost.per_item)
    print(f"A call took {fixed} ms here, plus {per_item} ms for each item.")
    print(one_line(f"Latencies are simulated, with tasks that vary like {task_times!r}."))
    print("Hedging is exact, but answers only after waiting and then computing a second time.")
    for forecast in report.auto[1:]:
        print(f"A typical job of auto with the deadline: {forecast.explanation}.")
    for problem in dict.fromkeys(f"{t.scheme} failed: {t.problem}" for t in trials if t.problem):
        print(one_line(problem))
    if wins:
        print(f"Replication is better than coding at {', '.join(map(str, wins))} blocks.")
    if best.scheme == "hedged":
        print("Recommended, as nothing can be approximated:\n  --scheme auto")
        return
    why = "the least work within" if best.mean_error <= tolerance else "the closest, but misses"
    more = "".join(f" --{name} {value}" for name, value in best.options.items())
    print(
        f"Recommended, as {why} an error of {tolerance:g}:\n"
        f"  --scheme {best.scheme} --blocks {best.blocks}{more} --wait-for {workers - stragglers}"
    )
    print("Or leave the choice to each job, with only a --deadline.")


def _row(trial: Trial) -> tuple[str, ...]:
    errors = (
        "failed" if trial.problem else error_text(e) for e in (trial.mean_error, trial.worst_error)
    )
    return (
        trial.scheme,
        str(trial.blocks),
        f"{trial.work:.1%}",
        *errors,
        _milliseconds(trial.p50),
        _milliseconds(trial.p99),
    )


def _auto_row(forecast: Forecast) -> tuple[str, ...]:
    name = f"auto, deadline {forecast.deadline:g}" if forecast.deadline else "auto"
    errors = (
        "gaps" if e == math.inf else error_text(e)
        for e in (forecast.mean_error, forecast.worst_error)
    )
    return name, "", "", *errors, _milliseconds(forecast.p50), _milliseconds(forecast.p99)


def _milliseconds(seconds: float) -> str:
    return (
        ""
        if math.isnan(seconds)
        else f"{1e3 * seconds:,.0f}"
        if seconds >= 0.1
        else f"{1e3 * seconds:.3g}"
    )


def _profile(task_times: str, dialect: Dialect, limit: int) -> Profile:
    if task_times in PROFILES:
        return PROFILES[task_times]
    if not Path(task_times).exists():
        raise InputError(
            f"--task-times {task_times!r} is neither a file nor one of {', '.join(PROFILES)}"
        )
    try:
        times = read_batch(task_times, Dialect(decimal=dialect.decimal), limit=limit).values
    except InputError as error:
        if not re.search(r"--(columns|delimiter|header|keep|key)\b", str(error)):
            raise
        raise InputError(
            f"{error} (for --task-times only --decimal holds, "
            "so save the times alone, in one column)"
        ) from None
    try:
        return profile_of(times)
    except InputError as error:
        raise InputError(f"{task_times}: {error}") from None


def _draw(path: Path, trials: list[Trial]) -> None:
    drawn = [trial for trial in trials if math.isfinite(trial.mean_error)]
    floor = min((trial.mean_error for trial in drawn if trial.mean_error > 0), default=1.0)
    with plotting(path, "work per worker (% of the batch)", "mean relative error") as axes:
        for scheme in dict.fromkeys(trial.scheme for trial in drawn):
            own = sorted((100 * t.work, t.mean_error) for t in drawn if t.scheme == scheme)
            axes.plot(*zip(*own, strict=True), "o-", label=scheme, clip_on=False)
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(floor)))
        axes.set_ylim(bottom=0)
        axes.legend()

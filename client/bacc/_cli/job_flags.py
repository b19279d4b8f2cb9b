"""The flags of `bacc run` that are a job's options."""

from typing import Annotated, Any

import typer

from bacc._cli.flags import Deadline, Params, WaitFor, flag, parse_params
from bacc_common.batch.result import AUTO
from bacc_common.codes.options import CODING_OPTIONS, Options
from bacc_common.codes.schemes import SCHEMES

_EXACT_SCHEMES = AUTO, "uncoded"
_SCHEME_HELP = (
    f"How to spread the job over the workers: {', '.join([AUTO, *SCHEMES])}. "
    "By default auto, which is exact, but berrut for numbers with --wait-for, --blocks, --arrange, "
    "--points or --robust."
)


def job_flags(
    context: typer.Context,
    param: Params = None,
    scheme: Annotated[str | None, flag(_SCHEME_HELP, "Coding")] = None,
    blocks: Annotated[
        int | None,
        flag("Cut the input into this many blocks. Fewer blocks mean more redundancy.", "Coding"),
    ] = None,
    arrange: Annotated[
        str,
        flag(
            "Which items are coded together: 'similar' items, or consecutive items with 'none'.",
            "Coding",
        ),
    ] = "similar",
    points: Annotated[
        str, flag("The interpolation nodes: chebyshev or equidistant.", "Coding")
    ] = "chebyshev",
    degree: Annotated[
        int | None,
        flag("For lagrange and parity: the function's degree as a polynomial.", "Coding"),
    ] = None,
    smoothing: Annotated[
        float,
        flag("For spline: the weight of the roughness penalty, for noisy functions.", "Coding"),
    ] = 0.0,
    fill: Annotated[
        str,
        flag(
            "For uncoded, replication and hedged: how to estimate the results that no worker "
            "returned. One of none, nearest or kriging.",
            "Coding",
        ),
    ] = "none",
    hedge_after: Annotated[
        float | None,
        flag(
            "For hedged: the seconds after which a late block is retried on another worker.",
            "Coding",
        ),
    ] = None,
    wait_for: WaitFor = None,
    deadline: Deadline = None,
    tolerance: Annotated[
        float | None,
        flag("Stop once the estimated relative error is at most this.", "When to stop"),
    ] = None,
    audit: Annotated[
        int, flag("Also compute this many items uncoded, and report the error on them.", "Checks")
    ] = 0,
    robust: Annotated[
        int, flag("Discard up to this many replies that do not fit the others.", "Checks")
    ] = 0,
) -> dict[str, Any]:
    """Collect and validate a job's options from their flags."""
    options = dict(locals())
    del options["context"]
    for name in CODING_OPTIONS:
        if getattr(context.get_parameter_source(name), "name", "") == "DEFAULT":
            options[name] = None  # so that only a flag which was given asks for coding
    options["params"] = parse_params(options.pop("param"))
    Options.of(options)  # before a cluster is started for nothing
    return options


def coding_flag(options: dict[str, Any]) -> str | None:
    """Name a given flag that rules out a batch job, or return None if there is no such flag.

    Flags that code, stop early or set how shares are made need the whole input in one request.
    """
    if options["scheme"] not in (None, *_EXACT_SCHEMES):
        return f"--scheme {options['scheme']}"
    usual = vars(Options()) | {name: options[name] for name in ("scheme", "params")}
    if not options["scheme"]:
        usual |= {"arrange": None, "points": None}
    given = (name for name, value in options.items() if value not in (None, usual[name]))
    return next((f"--{name.replace('_', '-')}" for name in given), None)

"""Measure bacc as a model server beside Mosec, under load from wrk.

It needs the program wrk and the environment of `make .venv-benchmark/ready`.
"""

import os
import resource
import shutil
import signal
import sys
from contextlib import ExitStack
from functools import partial

from benchmarks import harness
from benchmarks.serving import models, tables
from benchmarks.serving.servers import Servers

_TRACE = "azure-code.csv"  # of Microsoft Azure's LLM inference traces of 2023 (CC BY 4.0)
_MODELS = {"rate": "emulated", "stalls": "emulated", "bursts": "emulated", "minilm": "minilm"}
"""For each table, the model that is served."""


def main() -> None:
    parser = harness.parser(__doc__, f"{_TRACE}, for the table bursts")
    parser.add_argument("--only", nargs="+", choices=_MODELS, default=_MODELS, help="these tables")
    flags = parser.parse_args()
    makers = {"rate": tables.rate, "stalls": tables.stalls, "minilm": tables.minilm}
    if "bursts" in flags.only:
        if not (flags.data_dir and (flags.data_dir / _TRACE).is_file()):
            parser.error(f"give a --data-dir with {_TRACE}, or leave out bursts with --only")
        makers["bursts"] = partial(tables.bursts, trace=flags.data_dir / _TRACE)
    if not shutil.which("wrk"):
        parser.error("install the program wrk first")
    if "minilm" in flags.only and models.MINILM_VARIABLE not in os.environ:
        os.environ[models.MINILM_VARIABLE] = str(models.download_minilm())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the servers are ended too
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    for model in dict.fromkeys(_MODELS[name] for name in flags.only):
        with ExitStack() as stack:
            servers = Servers(stack, model, flags.quick)
            for name in (name for name in flags.only if _MODELS[name] == model):
                header, *rows = makers[name](servers, flags.quick)
                harness.table(flags.out, f"serving-{name}", header, rows)


if __name__ == "__main__":
    main()

"""What editors and type checkers see of the public calls."""

import subprocess
import sys

from bacc._keywords import JobOptions
from bacc_common.codes.options import OPTIONS

CALLS = [
    "bacc.simulate('sin', x, workers=3, {})",
    "bacc.coded_map('sin', x, executor='ray', workers=3, {})",
    "client.compute('sin', x, {})",
    "client.stream('sin', x, {})",
    "client.trainer('net', x, x, x, {})",
    "_ = other.compute('sin', x, {})",
    "other.stream('sin', x, {})",
    "client.dataset('x').compute('sin', {})",
]
HEAD = """from typing import Any
import bacc
x: Any = None
more: dict[str, Any] = {}
client, other = bacc.Client(), bacc.AsyncClient()
"""
# Following the installed packages would take a minute, and they play no part here.
CONFIG = """[mypy]
mypy_path = proto:common:master:worker:client
follow_imports = silent
no_site_packages = True
ignore_missing_imports = True
cache_dir = /dev/null
"""


def test_mypy_accepts_right_keywords_and_rejects_wrong_ones(tmp_path):
    arguments = ["wait_for=3, deadline=1", "**more", "wait_fro=3", "deadline='soon'"]
    lines = [*HEAD.splitlines(), *(call.format(given) for given in arguments for call in CALLS)]
    (tmp_path / "program.py").write_text("\n".join(lines))
    (tmp_path / "mypy.ini").write_text(CONFIG)
    command = ["mypy", "--config-file", tmp_path / "mypy.ini", tmp_path / "program.py"]
    report = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True).stdout
    errors = [line for line in report.splitlines() if ": error:" in line]
    assert [lines[int(error.split(":")[1]) - 1] for error in errors] == lines[-2 * len(CALLS) :]


def test_the_typed_keywords_are_the_options_that_exist():
    assert [*JobOptions.__annotations__] == OPTIONS

"""The manual's fenced blocks, the test suite that runs each, and how to run them as a reader does.

A page's `python` and `sh` blocks run in order in an empty folder, in one Python interpreter and one
shell. They belong to the suite `docs`, or to `models` if the page imports a Hugging Face library.
A comment such as `<!-- tests: clients containers -->` names the suites of the blocks that follow.
"""

import json
import os
import re
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import pytest

from benchmarks.services import free_port
from tests.support import reader

PAGES = [Path("README.md"), Path("CHANGELOG.md"), *sorted(Path("docs").rglob("*.md"))]
SUITES = {"docs", "models", "clients", "containers", "databases", "release"}
PROGRAMS = {"python", "sh"}

# Commands that are not run from a page: they install, or CI runs them by itself, or they measure
# for minutes. tests/test_docs.py checks that what they name exists.
SET_UP = re.compile(
    r"^(pip install|make|git clone|cd bacc|python3? -m venv|(source|\.) \S+/activate"
    r"|.*python -m benchmarks\.)\b(.*\\\n)*.*\n",
    re.M,
)

_PARTS = re.compile(
    r"^<!-- tests: (?P<suites>[\w ]+) -->$"
    r"|^(?P<fence> *(?:`{3,}|~{3,}))(?P<language>[^\n]*)\n(?P<code>.*?)^(?P=fence)$",
    re.S | re.M,
)
_USUAL_PORTS = "8000", "9464", "50051", "50052"


class Block(NamedTuple):
    place: str
    language: str
    code: str
    suites: list[str]


def blocks(page):
    text = Path(page).read_text()
    downloads = re.search(r"^(from|import) (sentence_)?transformers\b", text, re.M)
    suites, found = ["models" if downloads else "docs"], []
    for part in _PARTS.finditer(text):
        if part["suites"]:
            suites = part["suites"].split()
        else:
            line = text.count("\n", 0, part.start()) + 1
            code = textwrap.dedent(part["code"])
            found.append(Block(f"{page}:{line}", part["language"], code, suites))
    return found


def programs(page, suite, ports=None):
    """The blocks that a suite runs, with other ports for those that `ports` maps."""
    found = []
    for block in blocks(page):
        code = SET_UP.sub("", block.code) if block.language == "sh" else block.code
        has_commands = re.search(r"^[^#\n]", code, re.M)
        if block.language in PROGRAMS and suite in block.suites and has_commands:
            for usual, port in (ports or {}).items():
                code = re.sub(rf"(?:(?<=\w:)|(?<=port )){usual}\b", port, code)
            found.append(block._replace(code=code))
    return found


def pages_of(suite):
    return [str(page) for page in PAGES if programs(page, suite)]


def follow(page, suite, folder):
    """Run a page's blocks on ports of their own, and return all that they printed."""
    ports = {usual: str(free_port()) for usual in _USUAL_PORTS}
    master = f"bacc master --port {ports['50051']}"
    steps = [
        block._replace(code=re.sub(r"\bbacc master\b(?!.*--port)", master, block.code))
        for block in programs(page, suite, ports)
    ]
    command = [sys.executable, "-P", reader.__file__, json.dumps(steps)]
    if any("0.0.0.0" in step.code for step in steps):
        command = _in_a_network_of_its_own(command)
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "BACC_MASTER": f"127.0.0.1:{ports['50051']}",
        "no_proxy": f"127.0.0.1,{os.environ.get('no_proxy', '')}",
    }
    # A file and not a pipe, which services that the page leaves running would hold open.
    with TemporaryFile("a+") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            start_new_session=True,
        )
        try:
            process.wait()
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            output.seek(0)
            print(printed := output.read())
    assert process.returncode == 0, f"a block of {page} has failed: see the captured stderr"
    assert printed.strip(), f"{page} prints nothing"
    return printed


def assert_in_order(printed, patterns):
    for pattern in patterns:
        found = re.search(pattern, printed, re.M)
        assert found, f"{pattern!r} is not in the rest of the output: {printed[:2000]}"
        printed = printed[found.end() :]


def _in_a_network_of_its_own(command):
    if subprocess.run(["sh", "-c", "unshare -rn ip link set lo up"]).returncode:
        pytest.skip("listens on every address, and so needs a network namespace")
    return ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *command]

"""The last release, whose code the tests take from git history and run beside today's."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASE = "bf2ec8b"
"""The commit that is released as 0.2.0."""
PACKAGES = "client", "common", "master", "proto", "worker"


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The environment variables with which Python imports the release."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.check_output(["git", "archive", RELEASE, *PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    paths = [*(folder / package for package in PACKAGES), ROOT]
    env = {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    program = "import bacc; print(bacc.__version__)"
    stated = subprocess.check_output([sys.executable, "-c", program], env=os.environ | env)
    assert stated == b"0.2.0\n"
    return env

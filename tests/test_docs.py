"""The manual's snippets and the examples run, and the manual's links lead somewhere.

tests/support/manual.py says how snippets are found and shared out. Those that need more than the
development environment run in tests/models, tests/clients and tests/deploy.
"""

import re
import shlex
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import promql_parser
import pytest
import yaml

from tests.support import manual
from tests.support.mnist import write_mnist

NOT_PROGRAMS = {"text", "mermaid", "promql"}
DOCTESTED = "docs/reference/api.md"  # generated from docstrings, whose examples run as doctests

# What a page tells its reader to expect, as patterns that its output must have in this order.
PROMISED = {
    "README.md": [r"^Result\(exact, ", r"^Result\(approximate, .*berrut"],
    "docs/guides/batch.md": [
        r'^{"id": 1, "values": 5}\n{"id": 3, "values": 2}$',
        r"^7 .*ValueError.*\n\Z",
    ],
    "docs/guides/coding.md": [
        r"^2000 prices from shares \(0, 1, 3, 4, 6, 7\)",
        r"^error 0\.02\d, estimated 0\.02",
        r"^error 0\.2.*'none'",
        r"^error 0\.0",
        "^Recommended",
        "^exact: 2,000 items",
    ],
    "docs/guides/deploy.md": [r"^11\.49", r"^6\.9", "^Functions: .*price"],
    "docs/guides/train.md": [r"test accuracy 0\.9"],
    "docs/reference/command-line.md": ["Recommended"],
    "docs/reference/functions.md": [r"^\[ 1  3  6 10 15 21\] .*runs whole"],
    "docs/reference/grpc.md": ['"values"'],
    "docs/reference/inference-protocol.md": [r'"data":\[0\.0,0\.76'],
}

every_page = pytest.mark.parametrize("page", manual.PAGES, ids=str)


@pytest.mark.docs
@pytest.mark.timeout(400)
@pytest.mark.parametrize("page", sorted({*manual.pages_of("docs"), *PROMISED}))
def test_a_page(page, tmp_path):
    if "--data-dir DIR" in Path(page).read_text():
        (tmp_path / "DIR").mkdir()
        write_mnist(tmp_path / "DIR")
    manual.assert_in_order(manual.follow(page, "docs", tmp_path), PROMISED.get(page, []))


@every_page
def test_no_block_escapes_the_tests(page):
    blocks = manual.blocks(page)
    fences = re.findall(r"^[ >]*(?:```|~~~)", page.read_text(), re.M)
    assert len(fences) == 2 * len(blocks), "a fence is not closed, or is inside a quotation"
    for place, language, code, suites in blocks:
        if language in manual.PROGRAMS:
            assert set(suites) <= manual.SUITES, place
            if re.search(r"^(\w+=\S+ )*docker ", code, re.M):
                assert suites == ["containers"], place
        elif language == "console":
            for line in code.splitlines():
                check_command_that_cannot_run(shlex.split(line, comments=True))
        elif language == "promql":
            promql_parser.parse(code)
        elif language == "pycon":
            assert str(page) == DOCTESTED, place
        else:
            assert language in NOT_PROGRAMS, f"{place}: no test runs a block of {language!r}"
    # The other suites find their pages by themselves.
    if manual.programs(page, "containers"):
        assert f'page_blocks("{page}"' in Path("tests/deploy/test_containers.py").read_text()


def check_command_that_cannot_run(words):
    """The files and the Kubernetes resources that it names must exist."""
    assert words[0] in {"kubectl", "protoc"}, f"put {shlex.join(words)} into an sh block"
    for word in words:
        assert "/" not in word or [*Path().glob(word)], word
    manifests = [path.read_text() for path in Path("deploy").glob("kubernetes*/*.yaml")]
    documents = [document for text in manifests for document in yaml.safe_load_all(text)]
    known = {(d["kind"].lower(), d["metadata"]["name"]) for d in documents if "metadata" in d}
    command = " ".join(words)
    assert set(re.findall(r" (deployment|statefulset|service) (\S+)", command)) <= known
    for name, key in re.findall(r"secret generic (\S+) --from-literal=(\w+)=", command):
        assert f"secretKeyRef: {{ name: {name}, key: {key} }}" in "".join(manifests)


@every_page
def test_set_up_commands_name_what_exists(page):
    """Whether they stand in a block or in the prose."""
    text = page.read_text()
    for module in re.findall(r"python -m (benchmarks\.[a-z_.]*[a-z])", text):
        spec = find_spec(module)
        assert spec, module
        assert not spec.submodule_search_locations or find_spec(f"{module}.__main__"), module
    code = "".join(block.code for block in manual.blocks(page) if block.language == "sh")
    for target in re.findall(r"`make ([a-z][\w-]*)", text) + re.findall(r"^make (\S+)", code, re.M):
        assert re.search(rf"^{re.escape(target)}:", Path("Makefile").read_text(), re.M), target
    extras = tomllib.loads(Path("pyproject.toml").read_text())["project"]["optional-dependencies"]
    for named in re.findall(r'"(?:\.|bacc)\[([\w,]+)\]', text):
        assert set(named.split(",")) <= extras.keys()
    for file in re.findall(r"pip install -r (\S*/[\w./-]+)", text):
        assert Path(file).exists(), file


@pytest.mark.parametrize(
    "blocks",
    [
        "```sh\nfalse\necho on\n```",
        "```sh\nsleep 100 &\necho on\n```\n```sh\nfalse\n```",
        "```python\nprint(1)\n```\n```python\n1 / 0\n```",
    ],
)
def test_a_block_that_fails_fails_its_page(blocks, tmp_path):
    (tmp_path / "page.md").write_text(blocks)
    with pytest.raises(AssertionError, match="has failed"):
        manual.follow(tmp_path / "page.md", "docs", tmp_path)


@every_page
def test_links_and_tables(page):
    text = page.read_text()
    assert not re.search(r"<!-- [\w-]+ -->\s*<!--", text), "a benchmark's table is empty"
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", without_blocks(text))
    broken = []
    for file, anchor in links:
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def without_blocks(text):
    return re.sub(r"^```.*?^```", "", text, flags=re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", without_blocks(page.read_text()).lower(), re.M)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_architecture_page_names_code_that_exists():
    page = Path("docs/reference/architecture.md")
    links = re.findall(r"\[`([\w.]+)`\]\((.*?\.py)\)", page.read_text())
    assert len(links) > 20
    for name, file in links:
        for part in name.split("."):
            assert re.search(rf"(def|class) {part}\b", (page.parent / file).read_text()), name


def test_the_training_guide_shows_the_training_example():
    """So the test of that page runs the example too."""
    first = manual.programs("docs/guides/train.md", "docs")[0]
    assert Path("examples/train_digits.py").read_text().endswith(f'"""\n\n{first.code}')


@pytest.mark.docs
def test_the_least_squares_example(tmp_path):
    example = Path("examples/least_squares.py").resolve()
    assert len(example.read_text().splitlines()) < 40
    printed = subprocess.check_output([sys.executable, example], cwd=tmp_path, text=True)
    assert float(printed.split()[-1]) < 1e-6

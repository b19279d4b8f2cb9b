"""The public docstrings are complete and true, and docs/reference/api.md is made from them."""

import ast
import dataclasses
import doctest
import inspect
import re
import subprocess
import sys

import pytest

import bacc
from bacc._training.trainer import DEFAULTS, TrainerOptions
from bacc_common.codes.options import Options
from docs.generate_api import CHAPTERS, ENTRIES, PAGE, render

# bacc makes the instances of these classes, so their constructors are not documented.
RETURNED = {
    "AsyncDataset",
    "Dataset",
    "DatasetStatus",
    "Hits",
    "Result",
    "Status",
    "Trainer",
    "WorkerStatus",
}
CALLS = [name for name, entry in ENTRIES.items() if entry.parameters is not None]
ASYNC_TWINS = [name for name in CALLS if re.match(r"Async\w+\.", name)]
OWN_CALLS = [name for name in CALLS if name not in ASYNC_TWINS]
CLASSES = [name for name, entry in ENTRIES.items() if inspect.isclass(entry.value)]
EXAMPLES = [name for name, entry in ENTRIES.items() if "Example" in entry.sections]


def documented_parameters(entry):
    described = entry.described("Args") | entry.described("Keyword Args")
    described.pop("**options", None)
    return described


def real_defaults(entry):
    """The defaults that take effect. A keyword option's None only stands for its default."""
    defaults = {p.name: p.default for p in entry.parameters if p.default is not p.empty}
    if entry.name == "Client.trainer":
        options = dict.fromkeys(TrainerOptions.__annotations__) | DEFAULTS
    else:
        options = dataclasses.asdict(Options()) | {"scheme": None}
    return defaults | {name: options[name] for name in entry.described("Keyword Args")}


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == render(), "run python docs/generate_api.py"


def test_the_page_has_every_public_name_once():
    names = [name for chapter in CHAPTERS.values() for name in chapter]
    assert sorted([*names, "__version__"]) == sorted(bacc.__all__)


@pytest.mark.parametrize("name", ENTRIES)
def test_a_docstring_opens_with_a_sentence_and_names_only_what_exists(name):
    entry = ENTRIES[name]
    assert re.match(r"[A-Z].*\.(\n\n|$)", entry.sections[""])
    for error in entry.described("Raises"):
        assert issubclass(getattr(bacc, error), bacc.BaccError)
    for owner, member in re.findall(r"`([A-Z]\w+)\.(\w+)`", entry.value.__doc__):
        assert f"{owner}.{member}" in ENTRIES or member in ENTRIES[owner].described("Attributes")


@pytest.mark.parametrize("name", OWN_CALLS)
def test_every_parameter_is_documented_with_its_real_default(name):
    entry = ENTRIES[name]
    described = documented_parameters(entry)
    assert sorted(described) == sorted(parameter.name for parameter in entry.parameters)
    stated = {
        parameter: ast.literal_eval(match[1])
        for parameter, text in described.items()
        if (match := re.search(r"Defaults to `(.*?)`", text))
    }
    assert stated == real_defaults(entry)


@pytest.mark.parametrize("name", [name for name in OWN_CALLS if name not in CLASSES])
def test_a_call_that_returns_something_says_what(name):
    entry = ENTRIES[name]
    returns = inspect.signature(entry.value).return_annotation is not None
    assert bool({"Returns", "Yields"} & entry.sections.keys()) == returns


@pytest.mark.parametrize("name", ASYNC_TWINS)
def test_an_async_method_refers_to_a_twin_with_the_same_parameters(name):
    own, twin = ENTRIES[name], ENTRIES[name.removeprefix("Async")]
    assert f"`{twin.name}`" in own.sections[""]
    assert [(p.name, p.kind, p.default) for p in own.parameters] == [
        (p.name, p.kind, p.default) for p in twin.parameters
    ]


@pytest.mark.parametrize("name", CLASSES)
def test_every_attribute_and_constructor_of_a_class_is_documented(name):
    entry, attributes = ENTRIES[name], set()
    is_error = issubclass(entry.value, bacc.BaccError)
    assert (entry.parameters is None) == (is_error or name in RETURNED)
    for base in entry.value.__mro__:
        if base.__module__.startswith("bacc"):
            attributes |= {*vars(base), *inspect.get_annotations(base)}
            attributes |= {*re.findall(r"\bself\.(\w+)", inspect.getsource(base))}
    public = {own for own in attributes if own[0] != "_" and f"{name}.{own}" not in ENTRIES}
    # A dataclass that users make has its fields as arguments, and errors inherit theirs.
    heading = "Args" if dataclasses.is_dataclass(entry.value) and entry.parameters else "Attributes"
    assert public == ENTRIES["BaccError" if is_error else name].described(heading).keys()


@pytest.mark.docs
def test_bacc_imports_without_docstrings():
    subprocess.run([sys.executable, "-OO", "-B", "-c", "import bacc"], check=True)


@pytest.mark.docs
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_by_itself(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = ENTRIES[name].sections["Example"], []
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)

"""The Python reference and the docstrings describe each public name as the code has it."""

import ast
import doctest
import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import asem_cli
from asem_cli import Optimizer, Result, Status
from asem_cli.engine.core.result import Stage
from asem_cli.engine.methods.registry import METHODS
from asem_cli.library.study import LoadedStudy

PAGE = (Path(__file__).parents[2] / "docs/python-reference.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"(?ms)^## (\w+)\n(.*?)(?=^## |\Z)", PAGE))
PUBLIC = {name: getattr(asem_cli, name) for name in [*asem_cli.__all__, "OptunaSampler"]}
# Each member is (its section, its name there, the object).
MEMBERS = [
    (section, f"{prefix}.{name}", member)
    for section, prefix, owner in [
        ("Optimizer", "Optimizer", Optimizer),
        ("load_study", "study", LoadedStudy),
    ]
    for name, member in vars(owner).items()
    if not name.startswith("_")
]
CALLABLES = [
    *((name, name, each) for name, each in PUBLIC.items() if name not in ("Result", "Status", "InputError")),
    *(member for member in MEMBERS if callable(member[2])),
]


def quoted_names(section):
    """Return the names that stand in code spans, outside the block of signatures."""
    prose = re.sub(r"(?s)```.*?```", "", SECTIONS[section])
    return {span.removeprefix("study.") for span in re.findall(r"`([^`]+)`", prose)}


def numpydoc_entries(documented, heading):
    """Return the names of the entries under a heading of a docstring."""
    body = inspect.getdoc(documented).partition(f"\n{heading}\n{'-' * len(heading)}\n")[2].split("\n\n")[0]
    return {name for line in re.findall(r"(?m)^\S[^:\n]*", body) for name in re.findall(r"\w+", line)}


def plain_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]


def normalised(parameters):
    return ast.unparse(ast.parse(f"def function{parameters}: pass"))


def test_the_page_has_a_section_for_each_public_name_and_no_other():
    assert set(SECTIONS) == set(PUBLIC)


@pytest.mark.parametrize(("section", "name", "function"), CALLABLES, ids=[each[1] for each in CALLABLES])
def test_a_signature_is_the_codes_and_each_parameter_is_described(section, name, function):
    parameters = plain_parameters(function)
    (block,) = re.findall(r"(?s)```text\n(.*?)```", SECTIONS[section])
    (shown,) = re.findall(rf"(?ms)^{re.escape(name)}(\(.*?\))$", block)
    assert normalised(shown) == normalised(inspect.Signature(parameters))
    names = {each.name for each in parameters}
    assert names <= quoted_names(section)
    assert names == numpydoc_entries(function, "Parameters")


def test_each_member_field_and_status_is_described():
    for section, name, _ in MEMBERS:
        assert name.partition(".")[2] in quoted_names(section)
    result_fields = {each.name for each in fields(Result)}
    assert result_fields | {each.name for each in fields(Stage)} <= quoted_names("Result")
    assert result_fields == numpydoc_entries(Result, "Attributes")
    assert set(Status) <= quoted_names("Status")
    assert set(Status.__members__) == numpydoc_entries(Status, "Attributes")


def test_each_column_of_the_runs_is_described():
    runs = asem_cli.load_results(Path(__file__).parents[2] / "results/table3")
    parameters = METHODS["asem"].specifications()
    assert set(runs) - {*parameters, "penalty"} <= quoted_names("load_results")


DOCUMENTED = PUBLIC | {name: member for _, name, member in MEMBERS}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_opens_with_one_line_and_its_examples_hold(here, name):
    docstring = inspect.cleandoc(DOCUMENTED[name].__doc__)
    summary = docstring.split("\n\n")[0]
    assert summary.endswith(".") and "\n" not in summary
    examples = doctest.DocTestParser().get_doctest(docstring, dict(PUBLIC), name, None, None)
    assert not doctest.DocTestRunner().run(examples).failed

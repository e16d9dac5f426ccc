"""Each command's help has a whole summary, and examples that parse."""

import re
import shlex

import pytest

from asem_cli.cli.main import asem

COLUMNS = 80


def test_the_overview_names_both_products_and_cuts_off_no_summary(here):
    shown = here.run("--help", COLUMNS=str(COLUMNS)).stdout
    assert "benchmark runner that reproduces Brea's method, and a solver built" in " ".join(shown.split())
    assert max(map(len, shown.splitlines())) <= COLUMNS
    listed = dict(re.findall(r"(?m)^  (\w+)  +(.*)", shown.partition("\nCommands")[2]))
    assert list(listed)[:3] == ["run", "sweep", "check"]
    assert listed == {name: command.help.splitlines()[0] for name, command in asem.commands.items()}


@pytest.mark.parametrize("name", ["", *asem.commands])
def test_the_help_has_examples_that_parse(here, name):
    shown = here.invoke(*name.split(), "--help").stdout
    (block,) = re.findall(r"(?m)^  Examples?:\n((?:    .+\n)+)", shown)
    for example in block.splitlines():
        program, command, *arguments = shlex.split(example.partition(" > ")[0])
        assert (program, command) == ("asem", name or command)
        # This raises a usage error for an unknown flag, a bad value or a missing argument.
        asem.commands[command].make_context(command, arguments)


@pytest.mark.parametrize("name", asem.commands)
def test_each_option_is_described_by_a_sentence(name):
    options = [each for each in asem.commands[name].params if each.param_type_name == "option"]
    assert all(option.help.endswith(".") for option in options)

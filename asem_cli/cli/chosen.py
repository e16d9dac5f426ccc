"""The call that `--at` chooses."""

from collections.abc import Sequence
from pathlib import Path

from asem_cli.engine.errors import InputError, unknown
from asem_cli.files.document import Quoted
from asem_cli.files.fields import SWITCHES
from asem_cli.model.kinds import Choice, spell
from asem_cli.model.problem_file import Design
from asem_cli.model.user import UserProblem
from asem_cli.model.variables import Variable, parse_choice
from asem_cli.reports.solve.study import read_study
from asem_cli.solving.worker import Call


def chosen_call(problem: UserProblem, choices: Sequence[str], folder: Path) -> Call:
    """At the start or at a stored call, with each NAME=VALUE put in."""
    definition = problem.definition
    design, seed = definition.design(definition.space().start), 1
    stored = [each for each in choices if "=" not in each]
    if len(stored) > 1:
        raise InputError(f"--at {stored[0]} and --at {stored[1]} each choose a whole design; give one")
    for choice in stored:
        found, seed = _stored_call(choice, folder)
        design |= {name: value for name, value in found.items() if name in design}
    for choice in choices:
        name, is_setting, text = (each.strip() for each in choice.partition("="))
        if is_setting and name not in design:
            raise InputError(f"--at {choice}: {unknown('variable', name, design)}")
        if is_setting:
            design[name] = _value(choice, definition.variables[name], text)
    return Call(design, seed)


def _stored_call(choice: str, folder: Path) -> tuple[Design, int]:
    if choice != "best" and not choice.isdecimal():
        raise InputError(f"--at {choice}: expected NAME=VALUE, `best`, or the number of a call")
    study = read_study(folder)
    if choice == "best":
        if (outcome := study.outcome()).get("fun") is None:
            raise InputError(f"--at best: no call in {folder} has given a value")
        seeds = (each.seed for each in study.entries if each.x == study.values_of(outcome["x"]))
        return outcome["x"], next(seeds, None) or 1
    if not 1 <= int(choice) <= len(study.entries):
        raise InputError(f"--at {choice}: {folder} holds the calls 1 to {len(study.entries)}")
    entry = study.entries[int(choice) - 1]
    return dict(zip(study.names, entry.x, strict=True)), entry.seed or 1


def _value(choice: str, variable: Variable, text: str) -> Choice:
    for value in (parse_choice(Quoted(text)), parse_choice(text), SWITCHES.get(text.lower())):
        if value is not None and (place := variable.kind.encode(value)) is not None:
            return variable.kind.decode(place)
    offered = ", ".join(map(spell, variable.values or variable.choices or []))[:200]
    raise InputError(
        f"--at {choice}: the variable cannot take this value" + f"; it has {offered}" * bool(offered)
    )

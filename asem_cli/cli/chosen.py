"""The call that `--at` chooses."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.files.document import Quoted
from asem_cli.files.fields import SWITCHES
from asem_cli.files.text import spell
from asem_cli.problem.designs import Design, Designs
from asem_cli.problem.kinds import Choice, parse_choice
from asem_cli.problem.user import UserProblem
from asem_cli.problem.variables import Variable
from asem_cli.running.worker import Call
from asem_cli.store.study import Study, read_study

CALL = "call:"


def chosen_call(problem: UserProblem, choices: Sequence[str], folder: Path) -> Call:
    """At the start or at a stored call, with each NAME=VALUE put in."""
    designs, seed = problem.goal.designs, 1
    values = dict(zip(designs.labels, designs.flatten(problem.start()), strict=True))
    stored = [each for each in choices if "=" not in each]
    if len(stored) > 1:
        raise InputError(f"--at {stored[0]} and --at {stored[1]} each choose a whole design; give one")
    for choice in stored:
        found, seed = _stored_call(choice, folder)
        values |= {label: value for label, value in found.items() if label in values}
    for choice in (each for each in choices if "=" in each):
        values |= _settings(choice, designs)
    x, question = designs.locate(list(values.values())), problem.question()
    if x is not None and not question.keeps_rules(question.held(x[None]))[0]:
        raise InputError("--at: that design breaks a rule in `subject_to`, which no call may do")
    held = problem.goal.held_values(problem.goal.shown_design(list(values.values())))
    return Call(designs.design(held), seed)


def _settings(choice: str, designs: Designs) -> dict[str, Choice]:
    """A vector takes one value for all its elements, or one for each with commas between."""
    name, _, text = (each.strip() for each in choice.partition("="))
    slots = (
        designs.slots[designs.places[name]]
        if name in designs.places
        else [each for each in designs.slots if each.label == name]
    )
    if not slots:
        raise InputError(f"--at {choice}: {unknown('variable', name, designs.labels)}")
    texts = text.strip("[]").split(",") if len(slots) > 1 else [text]
    if len(texts) not in (1, len(slots)):
        raise InputError(f"--at {choice}: {name} has {len(slots)} elements")
    return {
        slot.label: _value(choice, slot.variable, each.strip()) for slot, each in zip(slots, cycle(texts))
    }


def _stored_call(choice: str, folder: Path) -> tuple[dict[str, Choice], int]:
    """Where there is a front, a bare number is one of its rows."""
    digits = choice.removeprefix(CALL)
    if choice != "best" and not digits.isdecimal():
        raise InputError(
            f"--at {choice}: expected NAME=VALUE, `best`, or the number of a call or of a front's row"
        )
    study = read_study(folder)
    if choice == "best" or (study.front and digits == choice):
        design = _best(study, folder) if choice == "best" else _row(study, int(choice))
        values, calls = study.goal.held_values(design), study.calls_at(design)
    elif 1 <= int(digits) <= len(study.entries):
        calls = [study.entries[int(digits) - 1]]
        values = calls[0].x
    else:
        raise InputError(f"--at {choice}: {folder} holds the calls 1 to {len(study.entries)}")
    return dict(zip(study.labels, values, strict=True)), next((each.seed for each in calls), None) or 1


def _best(study: Study, folder: Path) -> Design:
    if (outcome := study.outcome()).get("fun") is None:
        raise InputError(f"--at best: no call in {folder} has given a value")
    return dict(outcome["x"])


def _row(study: Study, number: int) -> Design:
    if not 1 <= number <= len(study.front):
        cause = f"the front has the rows 1 to {len(study.front)}; for a call, write {CALL}{number}"
        raise InputError(f"--at {number}: {cause}")
    return dict(study.front[number - 1]["design"])


def _value(choice: str, variable: Variable, text: str) -> Choice:
    for value in (parse_choice(Quoted(text)), parse_choice(text), SWITCHES.get(text.lower())):
        if value is not None and (place := variable.kind.encode(value)) is not None:
            return variable.kind.decode(place)
    offered = ", ".join(map(spell, variable.listed))[:200]
    raise InputError(
        f"--at {choice}: the variable cannot take this value" + f"; it has {offered}" * bool(offered)
    )

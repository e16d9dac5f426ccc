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
from asem_cli.problem.settings import Inputs
from asem_cli.problem.tables import parse_data
from asem_cli.problem.user import UserProblem
from asem_cli.problem.variables import Variable
from asem_cli.reports.solve.margins import margins
from asem_cli.running.worker import Call
from asem_cli.store.study import Study, read_study

CALL = "call:"


def with_data(problem: UserProblem, choices: Sequence[str]) -> tuple[UserProblem, list[str]]:
    """The problem with each NAME=VALUE put in that names an entry of `data`, and the other choices."""
    changed, others = {}, []
    for choice in choices:
        name, _, text = (each.strip() for each in choice.partition("="))
        if (old := problem.definition.data.get(name)) is None or "=" not in choice:
            others.append(choice)
            continue
        try:
            changed[name] = parse_data(text.strip("[]").split(",") if isinstance(old, list) else text)
        except ValueError as error:
            raise InputError(f"--at {choice}: {error}") from None
    return problem.with_keys(data=problem.document.data["data"] | changed) if changed else problem, others


def chosen_call(problem: UserProblem, choices: Sequence[str], folder: Path) -> Call:
    """At the start or at a stored call, with each NAME=VALUE put in."""
    designs, seed, setting = problem.goal.designs, 1, problem.goal.settings.inputs()
    values = dict(zip(designs.labels, designs.flatten(problem.start()), strict=True))
    stored = [each for each in choices if "=" not in each]
    if len(stored) > 1:
        raise InputError(f"--at {stored[0]} and --at {stored[1]} each choose a whole design; give one")
    for choice in stored:
        found, seed, own = _stored_call(choice, folder)
        setting |= own
        values |= {label: value for label, value in found.items() if label in values}
    for choice in (each for each in choices if "=" in each):
        name, _, text = (each.strip() for each in choice.partition("="))
        if name in problem.goal.settings.names:
            setting[name] = _input(choice, problem.goal.settings.offered()[name].get(None, []), text)
        else:
            changed = _changes(choice, designs)
            values |= changed
            setting = {name: each for name, each in setting.items() if name not in changed}
    x, question = designs.locate(list(values.values())), problem.question()
    if x is None:
        rules = {each.text for each in problem.goal.rules}
        is_kept = all(
            each.margin >= 0
            for each in margins(problem.goal, list(values.values()), {}, ())
            if each.text in rules
        )
    else:
        is_kept = bool(question.keeps_rules(question.held(x[None]))[0])
    if not is_kept:
        raise InputError("--at: that design breaks a rule in `subject_to`, which no call may do")
    held = problem.goal.held_values(problem.goal.shown_design(list(values.values())))
    return Call(designs.design(held), seed, setting=setting)


def _input(choice: str, offered: list[Choice], text: str) -> Choice:
    """Any number will do, and of texts one that is listed."""
    value = text if text in offered else parse_choice(text)
    if isinstance(value, str) and value not in offered:
        raise InputError(f"--at {choice}: {unknown('value', text, map(spell, offered))}")
    return value


def _changes(choice: str, designs: Designs) -> dict[str, Choice]:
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


def _stored_call(choice: str, folder: Path) -> tuple[dict[str, Choice], int, Inputs]:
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
    elif 1 <= int(digits) <= len(study.calls):
        calls = [study.calls[int(digits) - 1]]
        values = calls[0].x
    else:
        raise InputError(f"--at {choice}: {folder} holds the calls 1 to {len(study.calls)}")
    seed, setting = (calls[0].seed, calls[0].setting) if calls else (None, {})
    setting = study.tightest_setting if choice == "best" else setting
    return dict(zip(study.labels, values, strict=True)), seed or 1, setting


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
    is_of_sizes = (variable.values or variable.series or variable.step) and variable.type == "real"
    if is_of_sizes and not variable.labels() and not isinstance(size := parse_choice(text), str):
        return size  # what if it were made to order?
    offered = ", ".join(map(spell, variable.listed))[:200]
    raise InputError(
        f"--at {choice}: the variable cannot take this value" + f"; it has {offered}" * bool(offered)
    )

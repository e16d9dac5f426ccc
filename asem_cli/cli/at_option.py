"""This module turns the `--at` options of `asem solve --try` into the evaluation to make.

An option is either NAME=VALUE, for a variable, a context's input or an entry of `data`, or it selects a whole
stored design: `best`, `call:N`, or a number alone.
"""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.files.document import QuotedString
from asem_cli.files.fields import BOOLEAN_WORDS
from asem_cli.files.text import format_value
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.data_tables import parse_data
from asem_cli.study.problem.design_space import Design, DesignSpace
from asem_cli.study.problem.domains import VariableValue, parse_variable_value
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.problem.variables import Variable
from asem_cli.study.reports.margins import compute_margins
from asem_cli.study.running.worker import EvaluationRequest
from asem_cli.study.store.study import Study, read_study

EVALUATION_PREFIX = "call:"
DEFAULT_SEED = 1


def apply_data_overrides(problem: UserProblem, at_options: Sequence[str]) -> tuple[UserProblem, list[str]]:
    """Return the problem with the options that name entries of `data` applied, and the other options."""
    overrides, remaining = {}, []
    for at_option in at_options:
        name, text = _split_assignment(at_option)
        current = problem.definition.data.get(name)
        if current is None or "=" not in at_option:
            remaining.append(at_option)
            continue
        try:
            overrides[name] = parse_data(text.strip("[]").split(",") if isinstance(current, list) else text)
        except ValueError as error:
            raise InputError(f"--at {at_option}: {error}") from None
    if overrides:
        problem = problem.with_keys(data=problem.document.data["data"] | overrides)
    return problem, remaining


def request_from_at_options(
    problem: UserProblem, at_options: Sequence[str], folder: Path
) -> EvaluationRequest:
    """Return the request for the start, or for a design stored in `folder`, with each NAME=VALUE applied."""
    formulation = problem.formulation
    design_space, context_space = formulation.design_space, formulation.context_space
    values = dict(zip(design_space.labels, design_space.flatten(problem.start_design()), strict=True))
    seed, context = DEFAULT_SEED, context_space.nominal_inputs()
    selectors = [at_option for at_option in at_options if "=" not in at_option]
    assignments = [at_option for at_option in at_options if "=" in at_option]
    if len(selectors) > 1:
        raise InputError(f"--at {selectors[0]} and --at {selectors[1]} each choose a whole design; give one")
    if selectors:
        stored_values, seed, stored_context = _load_stored_evaluation(selectors[0], folder)
        context |= stored_context
        values |= {label: value for label, value in stored_values.items() if label in values}
    for at_option in assignments:
        name, text = _split_assignment(at_option)
        if name in context_space.input_names:
            listed_values = context_space.listed_values()[name].get(None, [])
            context[name] = _parse_context_value(at_option, listed_values, text)
        else:
            overrides = _parse_variable_override(at_option, design_space)
            values |= overrides
            # A stored draw of a toleranced variable would take the place of the new value.
            context = {label: value for label, value in context.items() if label not in overrides}
    x = list(values.values())
    if not _is_a_priori_feasible(problem, x):
        raise InputError(
            "--at: that design violates an a priori constraint in `subject_to`, so it is not evaluated"
        )
    canonical_values = formulation.fill_inactive_values(formulation.masked_design(x))
    return EvaluationRequest(design_space.unflatten(canonical_values), seed, context=context)


def _split_assignment(at_option: str) -> tuple[str, str]:
    name, _, text = at_option.partition("=")
    return name.strip(), text.strip()


def _is_a_priori_feasible(problem: UserProblem, values: list[VariableValue]) -> bool:
    formulation, grey_box = problem.formulation, problem.grey_box()
    point = formulation.design_space.encode(values)
    if point is not None:
        return bool(grey_box.is_a_priori_feasible(grey_box.reset_inactive_variables(point[None]))[0])
    # A size that the variable does not list has no coordinate, so the formulas are evaluated on the values.
    a_priori_texts = {constraint.text for constraint in formulation.a_priori_constraints}
    margins = compute_margins(formulation, values, {}, ())
    return all(margin.margin >= 0 for margin in margins if margin.text in a_priori_texts)


def _parse_context_value(at_option: str, listed_values: list[VariableValue], text: str) -> VariableValue:
    """Return the value of a context's input, which may be any number, or one of its listed texts."""
    value = text if text in listed_values else parse_variable_value(text)
    if isinstance(value, str) and value not in listed_values:
        cause = unknown_name_message("value", text, map(format_value, listed_values))
        raise InputError(f"--at {at_option}: {cause}")
    return value


def _parse_variable_override(at_option: str, design_space: DesignSpace) -> dict[str, VariableValue]:
    """Return the new values by label. A vector takes one value for all elements, or a list with commas."""
    name, text = _split_assignment(at_option)
    if name in design_space.slices:
        elements = design_space.elements[design_space.slices[name]]
    else:
        elements = [element for element in design_space.elements if element.label == name]
    if not elements:
        raise InputError(f"--at {at_option}: {unknown_name_message('variable', name, design_space.labels)}")
    texts = text.strip("[]").split(",") if len(elements) > 1 else [text]
    if len(texts) not in (1, len(elements)):
        raise InputError(f"--at {at_option}: {name} has {len(elements)} elements")
    return {
        element.label: _parse_element_value(at_option, element.variable, element_text.strip())
        for element, element_text in zip(elements, cycle(texts))
    }


def _load_stored_evaluation(
    at_option: str, folder: Path
) -> tuple[dict[str, VariableValue], int, ContextInputs]:
    """Return the values by label, the seed and the context of the stored design that an option selects.

    A number alone is a row of the front if there is one, and otherwise the number of an evaluation.
    """
    digits = at_option.removeprefix(EVALUATION_PREFIX)
    if at_option != "best" and not digits.isdecimal():
        raise InputError(
            f"--at {at_option}: expected NAME=VALUE, `best`, or an evaluation's or a row's number"
        )
    study = read_study(folder)
    if at_option == "best" or (study.front and digits == at_option):
        design = _best_design(study, folder) if at_option == "best" else _front_design(study, int(at_option))
        values, evaluations = study.formulation.fill_inactive_values(design), study.replicates_at(design)
    elif 1 <= int(digits) <= len(study.evaluations):
        evaluations = [study.evaluations[int(digits) - 1]]
        values = evaluations[0].x
    else:
        raise InputError(f"--at {at_option}: {folder} holds the evaluations 1 to {len(study.evaluations)}")
    seed, context = (evaluations[0].seed, evaluations[0].setting) if evaluations else (None, {})
    if at_option == "best":
        context = study.tightest_context
        # Under noise, each scenario may have had a seed of its own.
        seed = next((entry.seed for entry in study.view.entries_at(values) if entry.setting == context), seed)
    return dict(zip(study.labels, values, strict=True)), seed or DEFAULT_SEED, context


def _best_design(study: Study, folder: Path) -> Design:
    if (outcome := study.outcome()).get("fun") is None:
        raise InputError(f"--at best: no evaluation in {folder} has given a value")
    return dict(outcome["x"])


def _front_design(study: Study, number: int) -> Design:
    if not 1 <= number <= len(study.front):
        remedy = f"for an evaluation, write {EVALUATION_PREFIX}{number}"
        raise InputError(f"--at {number}: the front has the rows 1 to {len(study.front)}; {remedy}")
    return dict(study.front[number - 1]["design"])


def _parse_element_value(at_option: str, variable: Variable, text: str) -> VariableValue:
    """Return the variable's value that the text spells, whether as a label, a number or a Boolean."""
    unquoted = parse_variable_value(text)
    for value in (parse_variable_value(QuotedString(text)), unquoted, BOOLEAN_WORDS.get(text.lower())):
        if value is not None and (coordinate := variable.domain.encode(value)) is not None:
            return variable.domain.decode(coordinate)
    # A real with stock sizes may take any other size, to show what a part that is made to order would give.
    is_discretised_real = (variable.values or variable.series or variable.step) and variable.type == "real"
    if is_discretised_real and not variable.labels() and not isinstance(unquoted, str):
        return unquoted
    listed_values = ", ".join(map(format_value, variable.listed_values))[:200]
    hint = f"; it has {listed_values}" if listed_values else ""
    raise InputError(f"--at {at_option}: the variable cannot take this value{hint}")

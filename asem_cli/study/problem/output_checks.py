"""This module finds the mistakes in a problem that only an evaluation's outputs can show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import unknown_name_message
from asem_cli.study.formulas.tree import SIMULATOR_OUTPUT
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.domains import VariableValue
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.user_problem import UserProblem, refuse_ambiguous_names
from asem_cli.study.simulator.outcome import NamedOutputs

# An output that repeats a value may have been printed with only four digits.
ECHO_TOLERANCE = 1e-3
# It may also have a fixed number of decimals, which leaves a small value fewer digits.
ECHO_DECIMALS = range(2, 10)
MAX_QUOTED_NAMES_LENGTH = 200


def drop_echoed_inputs(
    formulation: Formulation, x: Sequence[VariableValue], context: ContextInputs, outputs: NamedOutputs
) -> tuple[NamedOutputs, str | None]:
    """Drop each output that has the name of a variable, an input or an entry of the data.

    A formula could not tell the two apart. Such an output must only repeat the value of its namesake, and if
    one does not, a message that refuses it is returned too. `x` is the design as it was built.
    """
    names_by_owner: Mapping[str, Mapping[str, Any]] = {
        "a variable": formulation.design_space.variables,
        "an input": context,
        "an entry of `data`": formulation.data,
    }
    owners = {
        name: owner for owner, names in names_by_owner.items() for name in outputs.keys() & names.keys()
    }
    if not owners:
        return outputs, None
    remaining = {name: value for name, value in outputs.items() if name not in owners}
    input_values = {**context, **formulation.data, **formulation.design_space.unflatten(x)}
    for name, owner in sorted(owners.items()):
        if not _is_echo(outputs[name], input_values[name]):
            refusal = (
                f"the simulator gives an output named {name}, as {owner} is, with another value. Rename one"
            )
            return remaining, refusal
    return remaining, None


def _is_echo(output: Any, input_value: Any) -> bool:
    """Return whether an output repeats an input's value, to the digits that may have been printed,
    or is NaN.
    """
    try:
        expected = np.ravel(np.array(input_value, dtype=float))
    except (TypeError, ValueError):
        return False
    if np.size(output) != len(expected):
        return False
    printed = np.ravel(output)
    if any((expected.round(decimals) == printed).all() for decimals in ECHO_DECIMALS):
        return True
    return bool(np.isnan(printed).all() or np.allclose(printed, expected, rtol=ECHO_TOLERANCE, atol=0))


def check_against_outputs(
    problem: UserProblem, x: Sequence[VariableValue], outputs: NamedOutputs, context: ContextInputs
) -> bool:
    """Check the formulas against an evaluation, and say whether it had all the outputs that they name."""
    formulation = problem.formulation
    refuse_ambiguous_names(problem, outputs)
    parsed = formulation.parsed_as_stated(outputs)
    # In reverse, the first formula that names an output is the one that stays.
    formula_locations = {
        name: ("formulas", key)
        for key, node in reversed(parsed.formulas.items())
        for name in node.leaf_values(SIMULATOR_OUTPUT)
    }
    locations = formula_locations | parsed.required_outputs
    missing = [name for name in locations if name not in outputs]
    for name in missing:
        # Where a function fails, it may leave out an output that it gives elsewhere.
        if formulation.allows_undeclared_outputs and name not in problem.likely_output_names:
            inputs = problem.definition.simulator_input_names
            known_names = [*outputs, *formulation.formulas, *inputs, *formulation.data]
            cause = unknown_name_message("name", name, known_names)
            given = ", ".join(outputs)[:MAX_QUOTED_NAMES_LENGTH]
            raise problem.document.error(locations[name], f"{cause} (the function gave {given})")
    with problem.locating_errors():
        actual_design = formulation.design_space.actual_values(x, context)
        formulation.in_context(context).check_formulas(actual_design, outputs)
    return not missing

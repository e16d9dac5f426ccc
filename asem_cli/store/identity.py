"""A search's id. It depends only on what the user set, so no release gives a finished search a new budget.

Stored folders hold ids that were made from this very spelling, so it must never change. A setting that is
added later may enter only when the user has set it.
"""

import hashlib
import json
from typing import Any

from asem_cli.formulas.tree import RESULT, Node
from asem_cli.problem.user import UserProblem
from asem_cli.problem.variables import Variable

# How each method's options are spelt while the user has set none. These are no defaults of today's methods.
UNSET_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "asem-plus": ("PlusParameters", {"tolerance": 1e-10, "without": "none"}),
    "asem": (
        "AsemParameters",
        {"rho": 0.8, "step": 1.0, "epsilon": 0.1, "kappa": 1.0, "phi": 0.3}
        | {"reflection": 1.0, "expansion": 2.0, "contraction": 0.5, "shrink": 0.5}
        | {"integer_step": 1, "integer_reflection": 2, "integer_expansion": 1, "integer_contraction": 1}
        | {"integer_shrink": 0.4, "max_stage_iterations": 15_000, "improve_simplex": True},
    ),
}


def search_id(search: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(search, sort_keys=True).encode()).hexdigest()[:12]


def describe_search(problem: UserProblem) -> dict[str, str]:
    """Each key names a setting as a message would."""
    definition, reading = problem.definition, problem.goal.stated()
    search = {f"`{key}`": repr(getattr(definition, key)) for key in ("method", "seed", "maximize", "noisy")}
    if isinstance(definition.maximize, list):
        search["`maximize`"] = ", ".join(map(repr, definition.maximize)) or repr(False)
    kind, unset = UNSET_OPTIONS[definition.method.lower()]
    search["`options`"] = _spell(kind, unset | definition.given_options())
    search |= {f"`{name}`": _describe_variable(variable) for name, variable in definition.variables.items()}
    if reading.objective:
        text = problem.goal.objective or ""
        is_name = text not in definition.formulas and _may_be_name(reading.objective)
        search["the objective"] = text if is_name else reading.objective.key
    if problem.goal.further:
        search["the list of objectives"] = repr([each.key for each in reading.objectives])
    if reading.objective or reading.limits:
        limits = [each.as_range() or each.condition.key for each in reading.limits]
        search["a limit"] = repr([limits, definition.equality_tolerance])
    if problem.goal.sizes:
        search["the `size` of a result"] = repr(sorted(problem.goal.sizes.items()))
    for key, stated in definition.settings.stored().items():
        search[f"`{key}`"] = search_id({key: stated})
    return search


def _describe_variable(variable: Variable) -> str:
    optional = ("log", "step", "choices", "size", "when", "table", "series", "tolerance")
    later = (key for key in optional if getattr(variable, key))
    return _spell(
        "Variable", {key: getattr(variable, key) for key in ("type", "bounds", "values", "start", *later)}
    )


def _may_be_name(objective: Node) -> bool:
    """Such as mass-kg, which a function may give as one result.

    Its text then says all that there is to say.
    """
    return all(each.args or each.op == RESULT for each in objective.walk()) and (
        objective.op == RESULT or " " not in objective.text
    )


def _spell(kind: str, settings: dict[str, Any]) -> str:
    return f"{kind}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"

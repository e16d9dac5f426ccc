"""This module encodes a design that is given in Python, as a mapping or a row of a data frame."""

import math
from collections.abc import Mapping
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.space import Vector
from asem_cli.study.problem.context_space import ContextInputs, format_inputs
from asem_cli.study.problem.design_space import DesignSpace
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.input_encoding import DesignContextEncoder
from asem_cli.study.problem.user_problem import to_document_data


def encode_design_mapping(
    formulation: Formulation,
    encoder: DesignContextEncoder,
    context: ContextInputs,
    mapping: Mapping[str, Any],
) -> Vector:
    """Return the surrogate's input for a design in a context.

    A key that names an input of the context overrides `context`, and any other unknown key is ignored.
    """
    if not isinstance(mapping, Mapping):
        raise InputError(f"a design is a mapping by the variables' names, not {mapping!r}")
    design_space, mapping = formulation.design_space, to_document_data(mapping)
    design = {name: _read_variable(design_space, name, mapping) for name in design_space.variables}
    values = formulation.fill_inactive_values(design)
    for element, value in zip(design_space.elements, values, strict=True):
        if not isinstance(value, str | int | float) or element.domain.encode_relaxed(value) is None:
            raise InputError(f"{element.label} cannot be {value!r}")
    given_inputs = {name: mapping[name] for name in formulation.context_space.input_names if name in mapping}
    inputs = context | given_inputs
    if (encoded := encoder.encode_evaluation(values, inputs)) is None:
        raise InputError(f"the problem has no scenario or fidelity with {format_inputs(inputs)}")
    _, encoded_input = encoded
    return encoded_input


def _read_variable(design_space: DesignSpace, name: str, mapping: Mapping[str, Any]) -> Any:
    """Return a variable's value, or None for the NaN with which a data frame marks an inactive one.

    A vector is a list under its name, or has a key for each element.
    """
    variable = design_space.variables[name]
    labels = design_space.labels[design_space.slices[name]]
    if name not in mapping and not all(label in mapping for label in labels):
        raise InputError(f"a design lacks {name}")
    value = mapping[name] if name in mapping else [mapping[label] for label in labels]
    if variable.size and not (isinstance(value, list) and len(value) == len(labels)):
        raise InputError(f"{name} has {len(labels)} elements")
    is_inactive = isinstance(value, float) and math.isnan(value) and variable.when
    return None if is_inactive else value

"""A design as a notebook gives it: a mapping, or a row of a data frame."""

import math
from collections.abc import Mapping
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.space import Vector
from asem_cli.problem.goal import Goal
from asem_cli.problem.places import Places
from asem_cli.problem.settings import Inputs, spelt
from asem_cli.problem.user import as_given


def place_of(goal: Goal, layout: Places, setting: Inputs, given: Mapping[str, Any]) -> Vector:
    """A vector is a list under its name, or has a key for each element. Other keys do no harm."""
    if not isinstance(given, Mapping):
        raise InputError(f"a design is a mapping by the variables' names, not {given!r}")
    designs, given = goal.designs, as_given(given)
    design = {}
    for name, place in designs.places.items():
        labels = designs.labels[place]
        if name not in given and not all(label in given for label in labels):
            raise InputError(f"a design lacks {name}")
        value = given[name] if name in given else [given[label] for label in labels]
        if designs.variables[name].size and not (isinstance(value, list) and len(value) == len(labels)):
            raise InputError(f"{name} has {len(labels)} elements")
        is_off = isinstance(value, float) and math.isnan(value) and designs.variables[name].when
        design[name] = None if is_off else value
    values = goal.held_values(design)
    for slot, value in zip(designs.slots, values, strict=True):
        if not isinstance(value, str | int | float) or slot.kind.nearest(value) is None:
            raise InputError(f"{slot.label} cannot be {value!r}")
    inputs = setting | {name: given[name] for name in goal.settings.names if name in given}
    if (found := layout.of_call(values, inputs)) is None:
        raise InputError(f"the problem has no setting with {spelt(inputs)}")
    return found[1]

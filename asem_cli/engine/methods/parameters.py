"""The few things about asem-plus that can be set."""

from dataclasses import dataclass

from asem_cli.engine.core.parameters import Parameters, parameter
from asem_cli.engine.moves.escapes import ESCAPES

# What `without` may name: the escapes, and these parts of other stages.
PARTS = tuple(
    dict.fromkeys(
        [
            *(each.part for each in ESCAPES),
            "trust-region",
            "simplex",
            "restarts",
            "outputs",
            "borders",
            "survey",
        ]
    )
)


@dataclass(frozen=True)
class PlusParameters(Parameters):
    tolerance: float = parameter(1e-10, "relative step at which a real variable has converged", "(0, 1)")
    without: str = parameter("none", "a part to leave out, to measure its worth", choices=("none", *PARTS))

"""A digest of the code that decides a solver's results."""

import platform
from functools import cache
from importlib import metadata
from pathlib import Path

from asem_cli.experiments.running.solvers import Solver
from asem_cli.files.shipped import PACKAGE, code_digest

SHARED = (
    *("engine", "files", "formulas", "simulator", "problem", "testbed", "running"),
    *("experiments/running", "experiments/peers"),
)
# What only asem-plus uses, but for the simplex that it shares with the paper's method.
OF_PLUS, NOT_OF_PLUS = (
    ("engine/moves/", "engine/surrogate/", "engine/methods/plus"),
    "engine/moves/nelder_mead/",
)


def installed(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "absent"


@cache
def source_digest(solver: Solver) -> str:
    """Leaves out other solvers' own code: hours of NOMAD's runs outlast an edit of asem-plus."""
    others = [] if solver.name == "asem-plus" else [*OF_PLUS]
    others += [] if solver.module else ["experiments/peers/"]

    def counts(path: Path) -> bool:
        name = path.relative_to(PACKAGE).as_posix()
        return name.startswith(NOT_OF_PLUS) or not name.startswith(tuple(others))

    return code_digest(
        filter(counts, (path for folder in SHARED for path in (PACKAGE / folder).rglob("*.py")))
    )


@cache
def versions(solver: Solver, *, with_coco: bool) -> str:
    """What a cluster's worker must share with us."""
    own = "daqp" if solver.name == "asem-plus" else solver.distribution
    libraries = filter(None, ["numpy", "coco-experiment" * with_coco, own])
    return ", ".join([f"asem {source_digest(solver)}", *(f"{name} {installed(name)}" for name in libraries)])


def code_version(solver: Solver) -> str:
    return f"{versions(solver, with_coco=True)}, Python {platform.python_version()}"

"""A digest of the code that decides a solver's results."""

import ast
import platform
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from asem_cli.experiments.running.solvers import Solver
from asem_cli.files.shipped import PACKAGE, code_digest
from asem_cli.simulator.sources import with_imports

SHARED = (
    *("engine", "files", "formulas", "simulator", "problem", "testbed", "running"),
    *("experiments/running", "experiments/peers"),
)
# What only asem-plus uses, but for the simplex that it shares with the paper's method.
OF_PLUS, NOT_OF_PLUS = (
    ("engine/moves/", "engine/surrogate/", "engine/methods/plus"),
    "engine/moves/nelder_mead/",
)
LIBRARIES_OF_PLUS = ["daqp", "highspy", "scipy"]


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
    own = LIBRARIES_OF_PLUS if solver.name == "asem-plus" else [solver.distribution]
    names = filter(None, ["numpy", "coco-experiment" * with_coco, *own])
    return ", ".join([f"asem {source_digest(solver)}", *(f"{name} {installed(name)}" for name in names)])


def code_version(solver: Solver) -> str:
    imported = "".join(f", {name} {installed(name)}" for name in _imported(solver))
    return f"{versions(solver, with_coco=True)}{imported}, Python {platform.python_version()}"


def libraries(solvers: Collection[Solver]) -> dict[str, str]:
    """The version of each that may have shaped a run."""
    of_solvers = (name for each in solvers for name in (each.distribution, *_imported(each)) if name)
    return {
        name: installed(name)
        for name in sorted({"numpy", "coco-experiment", *LIBRARIES_OF_PLUS, *of_solvers})
    }


def _imported(solver: Solver) -> list[str]:
    """The distributions that a user's solver imports, in its own file or in those beside it."""
    modules = set[str]()
    for path in with_imports([solver.user_file], solver.user_file.parent) if solver.user_file else ():
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import):
                    modules.update(each.name for each in node.names)
                elif isinstance(node, ast.ImportFrom) and node.module:
                    modules.add(node.module)
    owners = _owners() if modules else {}
    return sorted({name for each in modules for name in owners.get(each.partition(".")[0], ())})


_owners = cache(metadata.packages_distributions)

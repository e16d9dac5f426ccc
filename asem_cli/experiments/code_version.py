"""A digest of the code that decides a solver's results."""

import hashlib
import platform
from functools import cache
from importlib import metadata

from asem_cli.experiments.running.solvers import SOLVERS
from asem_cli.files.shipped import PACKAGE

SHARED = ("engine", "files", "problems", "experiments/running")


def installed(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "absent"


@cache
def source_digest(solver: str) -> str:
    """Leaves out other solvers' own code: hours of NOMAD's runs outlast an edit of asem-plus."""
    others = [] if solver == "asem-plus" else ["engine/plus/"]
    others += [] if SOLVERS[solver].is_peer else ["experiments/running/peers.py"]
    digest = hashlib.sha256()
    for path in sorted(path for folder in SHARED for path in (PACKAGE / folder).rglob("*.py")):
        if not path.relative_to(PACKAGE).as_posix().startswith(tuple(others)):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def code_version(solver: str) -> str:
    libraries = filter(None, ["numpy", "coco-experiment", SOLVERS[solver].distribution])
    versions = [f"{name} {installed(name)}" for name in libraries]
    return ", ".join([f"asem {source_digest(solver)}", f"Python {platform.python_version()}", *versions])

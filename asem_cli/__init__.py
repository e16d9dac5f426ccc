"""asem minimises a function of real and integer variables without derivatives, and benchmarks solvers.

    minimize       minimises a function of an array
    Optimizer      runs the same search by ask and tell
    solve          solves a problem with named variables, formulas or several objectives, and can resume
    suggest        proposes the next experiments to run by hand
    load_study     opens a solve folder, for its evaluations and for predictions
    load_results   reads a benchmark's result folder as a data frame
    scipy_method   is a `method` for `scipy.optimize.minimize`
    OptunaSampler  is a sampler for Optuna

These are public, with `Result`, `Status` and `InputError`. The subpackages are private, and each imports only
from those below it:

    cli      the `asem` command
    library  the functions above
    runner   benchmark experiments
    study    a user's problem: its file, simulator, journal, analysis and reports
    display  tables and figures
    files    reading and writing YAML, CSV, JSON and workbooks
    system   what differs between operating systems
    engine   the optimisation methods, which know nothing of files or processes
"""

from importlib.util import find_spec
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.result import Result, Status
from asem_cli.library.dataframes import load_results
from asem_cli.library.minimize import minimize
from asem_cli.library.optimizer import Optimizer
from asem_cli.library.pickles import register_legacy_modules
from asem_cli.library.scipy_method import scipy_method
from asem_cli.library.solve import solve
from asem_cli.library.study import load_study
from asem_cli.library.suggest import suggest

__all__ = [
    "InputError",
    "Optimizer",
    "Result",
    "Status",
    "load_results",
    "load_study",
    "minimize",
    "scipy_method",
    "solve",
    "suggest",
]

# Pickles and tracebacks then have the public names, which stay when a module moves.
for _class in (InputError, Optimizer, Result, Status):
    _class.__module__ = __name__
register_legacy_modules()


def __getattr__(name: str) -> Any:
    """Import `OptunaSampler` on first use. It is not in `__all__`, so that `import *` needs no Optuna."""
    if name != "OptunaSampler":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if find_spec("optuna") is None:
        raise ImportError("OptunaSampler needs Optuna 5.1 or later: pip install optuna")
    from asem_cli.library.optuna.sampler import OptunaSampler

    return OptunaSampler

"""This module defines `solve`, which does for a Python caller what `asem solve` does."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.result import Result
from asem_cli.library.arguments import resolve_worker_count

DEFAULT_OUT = Path("asem-results")


def solve(
    problem: str | PathLike[str] | Mapping[str, Any],
    *,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    retry_failed: bool = False,
) -> Result:
    """Search a problem with named variables, as `asem solve` does, and return its best design.

    Unlike in `minimize`, an evaluation that raises an exception has merely failed, and the search goes on.

    Parameters
    ----------
    problem : path or dict
        A problem file, or a dict with the same keys. In a dict, `objective` and `constraints` may be
        callables that take the variables by name.
    out : path
        The folder in which every evaluation is stored, so that the search can resume. By default it is
        asem-results/NAME for a file, and nothing is stored for a dict.
    jobs : int
        How many evaluations run at a time; -1 for one on each core. The default is one, or with `scheduler`
        as many as the cluster has workers.
    scheduler : str
        The address of a Dask cluster that runs the evaluations.
    fresh : bool
        Whether to start again, and not resume. The earlier journal is kept.
    retry_failed : bool
        Whether to evaluate the designs that failed again.

    Returns
    -------
    Result
        Its `design` has the variables by name, and its `results` the outputs and formulas.

    Raises
    ------
    InputError
        The problem or an argument cannot be used.

    Examples
    --------
    >>> variables = {"teeth": {"type": "integer", "bounds": [10, 40]}}
    >>> solve({"variables": variables, "objective": lambda teeth: abs(teeth - 17)}).design
    {'teeth': 17}
    """
    from asem_cli.library.solve_folder import SolveCallbacks, solve_into_folder
    from asem_cli.study.problem.user_problem import problem_from_mapping, read_problem

    if isinstance(problem, Mapping):
        user_problem = problem_from_mapping(problem)
    elif isinstance(problem, str | PathLike):
        user_problem = read_problem(Path(problem))
        out = out or DEFAULT_OUT / Path(problem).stem
    else:
        raise InputError(f"the problem must be a path or a dict, not {problem!r}")
    n_workers = None if jobs is None else resolve_worker_count(jobs, "jobs")
    callbacks = SolveCallbacks(
        say=lambda _: None, warn=lambda message: warnings.warn(message, stacklevel=2), progress=lambda _: None
    )
    folder = None if out is None else Path(out)
    return solve_into_folder(user_problem, folder, n_workers, scheduler, fresh, retry_failed, callbacks)

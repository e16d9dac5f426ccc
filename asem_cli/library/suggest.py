"""This module defines `suggest`, which does for a Python caller what `asem suggest` does."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asem_cli.engine.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MAX_BATCH_SIZE = 1_000


def suggest(problem: str | PathLike[str] | Mapping[str, Any], count: int = 1) -> "pd.DataFrame":
    """Propose the next designs to try by hand, from the outputs in the problem's `known` file.

    No file is changed.

    Parameters
    ----------
    problem : path or dict
        A problem file, or a dict with the same keys. It needs no simulator.
    count : int
        The number of designs in the batch, up to 1,000. There are fewer if the space has no more.

    Returns
    -------
    pandas.DataFrame
        A row for each design, with a column for each variable. Each output and formula has its prediction in
        `predicted_NAME`, and the standard deviation in `predicted_NAME_sd`. Both are NaN where nothing is
        predicted, and an output with no prediction at all has neither column.

    Raises
    ------
    InputError
        The problem, its `known` file or the count cannot be used.

    Examples
    --------
    >>> suggest({"variables": {"heat": {"bounds": [20, 90]}}, "maximize": "purity"}, count=4).shape
    (4, 1)
    """
    from operator import index

    import pandas as pd

    from asem_cli.study.problem.user_problem import problem_from_mapping, read_problem
    from asem_cli.study.running.manual_experiments import ManualExperiments

    is_whole_number = hasattr(count, "__index__") and not isinstance(count, bool)
    if not is_whole_number or not 1 <= index(count) <= MAX_BATCH_SIZE:
        raise InputError(f"count must be a whole number from 1 to {MAX_BATCH_SIZE:,}, not {count!r}")
    if isinstance(problem, Mapping):
        user_problem = problem_from_mapping(problem, needs_simulator=False)
    elif isinstance(problem, str | PathLike):
        user_problem = read_problem(Path(problem), needs_simulator=False)
    else:
        raise InputError(f"the problem must be a path or a dict, not {problem!r}")
    experiments = ManualExperiments(user_problem, lambda _: None)
    if experiments.warning:
        warnings.warn(experiments.warning, stacklevel=2)
    designs = experiments.suggest_designs(index(count)).designs
    formulation = user_problem.formulation
    rows = [formulation.mask_inactive_values(design) for design in designs]
    frame = pd.DataFrame(rows, columns=formulation.design_space.labels)
    medians, errors = experiments.predict(designs)
    for name in medians:
        frame[f"predicted_{name}"], frame[f"predicted_{name}_sd"] = medians[name], errors[name]
    return frame

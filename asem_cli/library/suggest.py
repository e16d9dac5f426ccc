"""The next experiments to run by hand, as `asem suggest` gives them."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asem_cli.engine.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from asem_cli.analysis.predictions import Columns
    from asem_cli.problem.designs import Values
    from asem_cli.store.study import Study

MAX_COUNT = 1_000


def suggest(problem: str | PathLike[str] | Mapping[str, Any], count: int = 1) -> "pd.DataFrame":
    """The next designs to try, from the results in the problem's `known` file. No file is changed.

    There is a column for each variable. Once there are results enough, each has
    `predicted_NAME` and its error `predicted_NAME_sd`.

    Args:
        problem: The path of a problem file, or a dict with the same keys. It needs no model.
        count: Designs in the batch. There are fewer if the space has no more.

    Raises:
        InputError: The problem, its `known` file or the count cannot be used.
    """
    from operator import index

    import pandas as pd

    from asem_cli.problem.user import problem_from_mapping, read_problem
    from asem_cli.running.by_hand import Notebook

    if isinstance(count, bool) or not hasattr(count, "__index__") or not 1 <= index(count) <= MAX_COUNT:
        raise InputError(f"count must be a whole number from 1 to {MAX_COUNT:,}, not {count!r}")
    if isinstance(problem, Mapping):
        user = problem_from_mapping(problem, needs_model=False)
    elif isinstance(problem, str | PathLike):
        user = read_problem(Path(problem), needs_model=False)
    else:
        raise InputError(f"the problem must be a path or a dict, not {problem!r}")
    notebook = Notebook(user, lambda _: None)
    if notebook.doubt:
        warnings.warn(notebook.doubt, stacklevel=2)
    designs = notebook.next_designs(index(count)).designs
    frame = pd.DataFrame(list(map(user.goal.shown_values, designs)), columns=user.goal.designs.labels)
    values, errors = predictions(notebook.study(), designs)
    for name in values:
        frame[f"predicted_{name}"], frame[f"predicted_{name}_sd"] = values[name], errors[name]
    return frame


def predictions(study: "Study", designs: Sequence["Values"]) -> tuple["Columns", "Columns"]:
    """Of the objectives, and then of the results. None while the results are too few."""
    import numpy as np

    from asem_cli.analysis.predictions import TooFewCalls, predictor_of
    from asem_cli.engine.subproblem.errors import MODEL_FAILURES

    try:
        predictor = predictor_of(study)
    except (TooFewCalls, *MODEL_FAILURES):
        return {}, {}
    points = np.array([study.goal.locate(each) for each in designs] or [predictor.best])
    with np.errstate(all="ignore"):
        values, errors = predictor.predict(predictor.places(points))
    objectives = [each.text for each in study.goal.objectives]
    names = sorted(values, key=lambda name: name not in objectives)
    return {name: values[name][: len(designs)] for name in names}, {
        name: errors[name][: len(designs)] for name in names
    }

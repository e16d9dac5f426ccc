"""This module reads the result folder of a benchmark experiment as a pandas DataFrame."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def load_results(folder: str | PathLike[str]) -> "pd.DataFrame":
    """Return the runs of a benchmark experiment as a data frame.

    Parameters
    ----------
    folder : path
        A result folder, as `asem run` or `asem sweep` writes it.

    Returns
    -------
    pandas.DataFrame
        A row for each stored run, with the columns of runs.csv. A last column, `curve`, has the run's
        convergence: pairs of an evaluation's number and the best value by then.

    Raises
    ------
    InputError
        The folder is missing, or is not a result folder.
    """
    import pandas as pd

    from asem_cli.runner.reports.exports import run_rows
    from asem_cli.runner.reports.scores import ExperimentScores
    from asem_cli.runner.store import read_results

    scores = ExperimentScores(read_results(Path(folder)))
    records = scores.results.records
    curves = [
        tuple((n_evaluations, -f if record.maximize else f) for n_evaluations, _, f in record.curve)
        for record in records
    ]
    return pd.DataFrame([row | {"curve": curve} for row, curve in zip(run_rows(scores), curves, strict=True)])

"""A result folder as a pandas DataFrame."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def load_results(folder: str | PathLike[str]) -> "pd.DataFrame":
    """One row for each stored run, with the columns of the folder's runs.csv.

    A last column, `curve`, has the run's convergence: pairs of an evaluation's number and the best value by
    then.
    """
    import pandas as pd

    from asem_cli.experiments.store import read_results
    from asem_cli.reports.exports import run_rows
    from asem_cli.reports.scores import Scores

    scores = Scores(read_results(Path(folder)))
    records = scores.results.records
    curves = [tuple((ne, -f if each.maximize else f) for ne, _, f in each.curve) for each in records]
    return pd.DataFrame([row | {"curve": curve} for row, curve in zip(run_rows(scores), curves, strict=True)])

"""A result folder as a pandas DataFrame."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def load_results(folder: str | PathLike[str]) -> "pd.DataFrame":
    """One row for each stored run, with the columns of the folder's runs.csv."""
    import pandas as pd

    from asem_cli.experiments.store import read_results
    from asem_cli.reports.exports import run_rows

    return pd.DataFrame(run_rows(read_results(Path(folder)).records))

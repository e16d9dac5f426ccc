"""This module defines `load_study`, which gives a notebook a study's evaluations and predictions."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asem_cli.engine.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from asem_cli.study.analysis.predictions import Predictor
    from asem_cli.study.store.study import Study


class LoadedStudy:
    """A loaded study has its evaluations in `calls`, and predicts other designs with `predict`."""

    def __init__(self, study: "Study") -> None:
        self._study = study

    @cached_property
    def calls(self) -> "pd.DataFrame":
        """This is a data frame with a row for each evaluation, and the columns of evaluations.csv."""
        import pandas as pd

        from asem_cli.study.reports.evaluations import evaluations_table

        header, rows = evaluations_table(self._study)
        frame = pd.DataFrame(rows, columns=header)
        for element in self._study.design_space.elements:
            if element.variable.is_boolean:
                frame[element.label] = frame[element.label].map({"true": True, "false": False})
        return frame

    def predict(
        self, designs: "Iterable[Mapping[str, Any]] | Mapping[str, Any] | pd.DataFrame"
    ) -> "pd.DataFrame":
        """Predict the outputs of designs from a surrogate, which is fitted on first use.

        Parameters
        ----------
        designs : mapping, iterable of mappings, or pandas.DataFrame
            Each design has the variables' values by name, and may have the inputs of a scenario. Otherwise it
            is predicted in the scenario in which the best design is nearest to a constraint.

        Returns
        -------
        pandas.DataFrame
            A row for each design, with a column for each output and formula, and its standard deviation under
            NAME_sd. A vector has a column for each element, or above 24 for its least and its greatest. A
            random output is predicted by its mean, at the nominal values of any tolerances. A formula with
            `expected`, `sd`, `quantile` or `chance` in it has no column.

        Raises
        ------
        InputError
            A design lacks a variable or has an impossible value, or the evaluations are too few.
        """
        import numpy as np
        import pandas as pd

        from asem_cli.study.problem.design_mappings import encode_design_mapping

        rows: Any = designs
        if isinstance(designs, pd.DataFrame):
            rows = designs.to_dict("records")
        elif isinstance(designs, Mapping):
            rows = [designs]
        predictor, context = self._predictor, self._study.tightest_context
        formulation, encoder = predictor.formulation, predictor.encoder
        inputs = [encode_design_mapping(formulation, encoder, context, row) for row in rows]
        with np.errstate(all="ignore"):
            # With no designs, the best is predicted and then dropped, so that the frame has its columns.
            medians, errors = predictor.predict(np.array(inputs or predictor.encode(predictor.best_x[None])))
        columns = {}
        for name in medians:
            columns[name], columns[f"{name}_sd"] = medians[name], errors[name]
        predicted = pd.DataFrame(columns).iloc[: len(inputs)]
        return predicted.set_axis(designs.index) if isinstance(designs, pd.DataFrame) else predicted

    @cached_property
    def _predictor(self) -> "Predictor":
        from asem_cli.study.analysis.predictions import fit_predictor

        return fit_predictor(self._study)


def load_study(folder: str | PathLike[str]) -> LoadedStudy:
    """Open a study for its evaluations and for predictions. The simulator is not run.

    Parameters
    ----------
    folder : path
        A solve folder, whether or not its search has ended. For experiments by hand, give the problem file.

    Returns
    -------
    LoadedStudy
        Its `calls` is evaluations.csv as a data frame, and its `predict(designs)` predicts other designs.

    Raises
    ------
    InputError
        The path holds no study.
    """
    return LoadedStudy(open_study(Path(folder), lambda _: None))


def open_study(path: Path, say: Callable[[str], None]) -> "Study":
    """Return the study of a solve folder or of a problem file.

    That of a problem with a simulator is in its default solve folder, if there is one. Otherwise it is made
    from the problem's `known` file.
    """
    from asem_cli.library.solve import DEFAULT_OUT
    from asem_cli.study.problem.user_problem import read_problem
    from asem_cli.study.running.manual_experiments import ManualExperiments
    from asem_cli.study.store.study import read_study

    if not path.is_file() or path.suffix not in (".yaml", ".yml"):
        return read_study(path)
    problem = read_problem(path, needs_simulator=False)
    has_simulator = problem.definition.objective or problem.definition.command
    if has_simulator and (DEFAULT_OUT / path.stem).is_dir():
        return read_study(DEFAULT_OUT / path.stem)
    experiments = ManualExperiments(problem, say)
    study = experiments.study()
    if study.partial_rows and not study.evaluations:
        raise InputError(f"{path}: no row of its `known` file has all the outputs; complete some of the rows")
    if not study.evaluations:
        raise InputError(f"{path} has no evaluations yet; give a solve folder, or fill in its `known` file")
    return study

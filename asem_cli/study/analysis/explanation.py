"""This module computes what `asem explain` shows, from a study's stored evaluations.

A surrogate of the whole space gives the Sobol' indices, and a local one the gradients at the best design and
the shadow prices. A figure that the evaluations do not support is left out.
"""

import warnings
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.threads import with_one_blas_thread
from asem_cli.engine.subproblem.errors import MODEL_FIT_ERRORS
from asem_cli.study.analysis.gradients import Derivatives, gradients_at_best
from asem_cli.study.analysis.local_surrogate import LocalSurrogate
from asem_cli.study.analysis.predictions import Predictor, TooFewEvaluations
from asem_cli.study.analysis.sensitivity import (
    cross_validated_r_squared,
    is_trusted,
    total_sobol_indices,
    unexplored_variables,
)
from asem_cli.study.analysis.shadow_prices import ShadowPrices, estimate_shadow_prices
from asem_cli.study.analysis.stencil import count_stencil_evaluations
from asem_cli.study.analysis.thompson_sampling import max_useful_evaluations
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.store.study import Study

MAX_RUNNERS_UP = 50


class Explanation(NamedTuple):
    """An explanation holds the analysis of one study, under the names that `--json` gives its parts."""

    # The total-effect Sobol' indices, by output and then by variable.
    influence: dict[str, dict[str, float]]
    slopes: Derivatives
    prices: ShadowPrices
    runners_up: list[dict[str, Any]]
    # The cross-validated R² of each output, or None if it could not be measured.
    trust: dict[str, float | None]
    # These columns have no R², since their evaluations leave much of these variables' ranges unexplored.
    unexplored: dict[str, list[str]]
    # This is None if no surrogate could be fitted.
    predictor: Predictor | None
    # So many evaluations would `asem sample --near` make. It is 0 if they would add little.
    n_near_evaluations: int = 0

    def display_name(self, column: str) -> str:
        return self.predictor.display_names[column] if self.predictor else column

    def to_json_dict(self) -> dict[str, Any]:
        return {
            "influence": self.influence,
            "slopes": self.slopes.values,
            "slope_errors": self.slopes.errors,
            "prices": self.prices.gains,
            "price_errors": self.prices.errors,
            "runners_up": self.runners_up,
            "trust": self.trust,
        }


def explain_study(study: Study) -> Explanation:
    """Fit a surrogate to the study and analyse it. With too few evaluations, list only the runners-up."""
    # SciPy has a BLAS of its own, whose threads can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return _explain_study(study)


@with_one_blas_thread
def _explain_study(study: Study) -> Explanation:
    empty = Explanation({}, Derivatives({}, {}), ShadowPrices.empty(), find_runners_up(study), {}, {}, None)
    try:
        predictor = Predictor(study)
        r_squared = cross_validated_r_squared(predictor)
    except (TooFewEvaluations, *MODEL_FIT_ERRORS):
        return empty
    unexplored = unexplored_variables(predictor)
    r_squared |= dict.fromkeys(unexplored)
    trusted_names = [name for name, score in r_squared.items() if is_trusted(score)]
    influence = total_sobol_indices(predictor, trusted_names)
    explanation = empty._replace(
        influence=influence, trust=r_squared, unexplored=unexplored, predictor=predictor
    )
    if study.best is None:
        return explanation
    local = LocalSurrogate(predictor)
    try:
        return explanation._replace(
            slopes=gradients_at_best(local),
            prices=estimate_shadow_prices(local),
            n_near_evaluations=max_useful_evaluations(local) or count_stencil_evaluations(local),
        )
    except MODEL_FIT_ERRORS:
        return explanation


def find_runners_up(study: Study) -> list[dict[str, Any]]:
    """Return the best feasible design of each other assignment of the discrete variables, the best first.

    Experiments by hand are ranked by their means. A stochastic problem has no runners-up, since no fresh
    replications have measured them, and those that look best are the lucky ones.
    """
    if study.is_stochastic:
        return []
    formulation = study.formulation
    discrete = np.flatnonzero(study.design_space.space.integer).tolist()

    def assignment(x: DesignValues) -> DesignValues:
        return tuple(x[index] for index in discrete)

    seen = {assignment(study.best)} if study.best else set()
    runners_up = []
    for design in takewhile(lambda design: not design.rank.violation, study.view.ranked_designs()):
        if assignment(design.x) not in seen:
            seen.add(assignment(design.x))
            objective = formulation.sign * design.rank.f + 0.0
            runners_up.append({"design": formulation.masked_design(design.x), "fun": objective})
    return runners_up[:MAX_RUNNERS_UP]

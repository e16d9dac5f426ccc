"""The sampler that Optuna calls."""

import threading
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.pareto import MAX_OBJECTIVES
from asem_cli.library.optuna.ranges import as_variable, to_parameter, widened
from asem_cli.library.optuna.trials import TrialSearch
from asem_cli.problem.kinds import Choice
from asem_cli.problem.user import as_given
from asem_cli.problem.variables import Variable

ENDED = (TrialState.COMPLETE, TrialState.FAIL, TrialState.PRUNED)


class OptunaSampler(BaseSampler):
    """asem-plus as a sampler: `optuna.create_study(sampler=OptunaSampler(seed=0))`.

    It keeps nothing that the study's trials do not hold, so a study can be resumed in another process.
    """

    def __init__(self, *, seed: int | None = None) -> None:
        self._seed = int(np.random.default_rng(seed).integers(2**31))
        self._lock, self._views = threading.Lock(), dict[str, _View]()

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._seed, self._lock, self._views = state["seed"], threading.Lock(), {}

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """None is handed over whole, since a trial's ranges are known only as it asks for them."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        if len(study.directions) > MAX_OBJECTIVES:
            raise InputError(
                f"the study has {len(study.directions)} objectives, and the limit is {MAX_OBJECTIVES}"
            )
        with self._lock:
            view = self._views.get(study.study_name)
            if view is None or not view.is_of(trial):
                view = self._views[study.study_name] = _View(self._seed, trial.number)
            design = view.design_of(study, trial)
            if param_name in design:
                return to_parameter(param_distribution, design[param_name])
            if trial.number == 0 and not isinstance(param_distribution, CategoricalDistribution):
                variable = Variable.model_validate(as_given(as_variable(param_distribution)))
                return to_parameter(param_distribution, variable.kind.decode(variable.first))
            return view.random.sample_independent(study, trial, param_name, param_distribution)


class _View:
    """What one study has shown so far.

    A new parameter, range or constraint starts a new search from all of it.
    """

    def __init__(self, seed: int, first_trial: int) -> None:
        # Processes that share a study and a seed must not take the same steps.
        self._seed = seed + first_trial
        self.random = RandomSampler(self._seed)
        self._ranges, self._constraints = dict[str, BaseDistribution](), list[str]()
        self._ended: dict[int, FrozenTrial] = {}
        self._designs: dict[int, dict[str, Choice]] = {}
        self._search: TrialSearch | None = None
        self._is_spent = False

    def is_of(self, trial: FrozenTrial) -> bool:
        """Another study may have the same name, in another storage."""
        return trial.number not in self._ended

    def design_of(self, study: Study, trial: FrozenTrial) -> dict[str, Choice]:
        """It lacks the parameters that are to be drawn at random."""
        if trial.number not in self._designs:
            self._catch_up(study)
            self._designs[trial.number] = self._next_design(study, trial.number) or {}
        return self._designs[trial.number]

    def _next_design(self, study: Study, number: int) -> dict[str, Choice] | None:
        if not self._ranges or self._is_spent:
            return None
        design = self._search.ask(number) if self._search else None
        if design is None and (self._search is None or self._search.is_done):
            self._search = TrialSearch(self._ranges, self._constraints, study.directions, self._seed + number)
            for trial in self._ended.values():
                self._search.tell(trial)
            design = self._search.ask(number)
            self._is_spent = self._search.is_done
        return design

    def _catch_up(self, study: Study) -> None:
        new = [
            each for each in study.get_trials(deepcopy=False, states=ENDED) if each.number not in self._ended
        ]
        before = dict(self._ranges), list(self._constraints)
        for trial in new:
            self._ended[trial.number] = trial
            self._designs.pop(trial.number, None)
            for name, distribution in trial.distributions.items():
                if not distribution.single():
                    self._ranges[name] = widened(self._ranges.get(name), distribution)
            self._constraints += [key for key in trial.constraints if key not in self._constraints]
        if before != (self._ranges, self._constraints):
            self._search, self._is_spent = None, False
        if self._search:
            for trial in new:
                self._search.tell(trial)

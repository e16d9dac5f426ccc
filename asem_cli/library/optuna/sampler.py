"""This module defines `OptunaSampler`, which lets asem-plus choose the trials of an Optuna study.

Optuna asks for one parameter at a time, and a study reveals its search space only as its trials run. So a
whole design is planned when a trial asks for its first parameter, and is then handed out piece by piece. A
parameter that the plan lacks is drawn at random. Whenever the space changes, a new search starts, and is told
all finished trials.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.samplers._base import _process_constraints_after_trial
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.pareto import MAX_OBJECTIVES
from asem_cli.library.optuna.ranges import (
    ParameterRange,
    is_same_value,
    to_optuna_parameter,
    to_variable_definition,
    to_variable_value,
)
from asem_cli.library.optuna.trials import TrialDesign, TrialSearch, trial_design
from asem_cli.study.problem.user_problem import to_document_data
from asem_cli.study.problem.variables import Variable

FINISHED_STATES = (TrialState.COMPLETE, TrialState.FAIL, TrialState.PRUNED)
PLANNED_DESIGN_ATTR = "asem:plan"
# So many attempts are made to find a value or a design that no other trial has.
MAX_RESAMPLING_ATTEMPTS = 30


class OptunaSampler(BaseSampler):
    """This sampler searches an Optuna study with asem-plus.

    It takes log, step, integer and categorical distributions, up to four objectives, constraints, pruners and
    `n_jobs`. A trial that fails or is pruned counts as a failed evaluation. The sampler keeps nothing that
    the trials do not hold, so a study can be resumed in another process. Its methods are for Optuna to call.

    Parameters
    ----------
    seed : int or None
        With one trial at a time, the same seed gives the same trials. None draws a new seed.
    constraints_func : callable
        A function of a finished trial that returns its constraint values, which hold where they are <= 0.
        `trial.set_constraint` serves as well.

    Examples
    --------
    >>> import optuna
    >>> study = optuna.create_study(sampler=OptunaSampler(seed=0))
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        self._constraints_func = constraints_func
        self._seed = int(np.random.default_rng(seed).integers(2**31))
        self._lock = threading.Lock()
        self._study_states: dict[str, _StudyState] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed, "constraints_func": self._constraints_func}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._seed, self._constraints_func = state["seed"], state.get("constraints_func")
        self._lock = threading.Lock()
        self._study_states = {}

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the values of `constraints_func` with a finished trial."""
        if self._constraints_func:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Return no relative space, since a trial's ranges are known only as it asks for each parameter."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Return no parameters, since there is no relative space."""
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Return one parameter of the design that is planned for this trial."""
        n_objectives = len(study.directions)
        if n_objectives > MAX_OBJECTIVES:
            raise InputError(f"the study has {n_objectives} objectives, and the limit is {MAX_OBJECTIVES}")
        with self._lock:
            study_state = self._study_states.get(study.study_name)
            if study_state is None or not study_state.matches_trial(trial):
                study_state = self._study_states[study.study_name] = _StudyState(self._seed, trial.number)
            return study_state.sample_parameter(study, trial, param_name, param_distribution)


class _StudyState:
    """A study's state holds its trials, the search space that they have revealed, and the current search.

    A new parameter, range or constraint starts a new search, and so does fixing a parameter.
    """

    def __init__(self, seed: int, first_trial: int) -> None:
        # Processes that share a study and a seed must not take the same steps.
        self._seed = seed + first_trial
        self._random_sampler = RandomSampler(self._seed)
        self._ranges: dict[str, ParameterRange] = {}
        self._constraint_names: list[str] = []
        self._finished_trials: dict[int, FrozenTrial] = {}
        self._planned_designs: dict[int, TrialDesign] = {}
        # Each running trial has asked this sampler for these parameters.
        self._requested_names: dict[int, set[str]] = {}
        # These values last came from outside this sampler. The fixed ones among them are expected to stay.
        self._external_values: TrialDesign = {}
        self._fixed_values: TrialDesign = {}
        self._search: TrialSearch | None = None
        self._is_exhausted = False

    def matches_trial(self, trial: FrozenTrial) -> bool:
        """Return whether a running trial can be this study's. Another storage may reuse the study's name."""
        return trial.number not in self._finished_trials

    def sample_parameter(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        """Return the planned value if the distribution has it, and otherwise try for one that is no repeat.

        The first trial has no plan, and takes each number at its variable's default start.
        """
        if trial.number not in self._planned_designs:
            self._planned_designs[trial.number] = self._reserve_design(study, trial) or {}
        design = self._planned_designs[trial.number]
        self._requested_names.setdefault(trial.number, set()).add(name)
        if name in design:
            parameter = to_optuna_parameter(distribution, design[name])
            if is_same_value(to_variable_value(distribution, parameter), design[name]):
                return parameter
        elif trial.number == 0 and not isinstance(distribution, CategoricalDistribution):
            variable = Variable.model_validate(to_document_data(to_variable_definition(distribution)))
            return to_optuna_parameter(distribution, variable.domain.decode(variable.start_coordinate))
        else:
            parameter = self._random_sampler.sample_independent(study, trial, name, distribution)
        # The search did not choose this value, so it may repeat a trial.
        partial_design = design | trial_design(trial)
        for _ in range(MAX_RESAMPLING_ATTEMPTS):
            candidate = partial_design | {name: to_variable_value(distribution, parameter)}
            if not (self._search and self._search.find_duplicate(candidate)):
                break
            parameter = self._random_sampler.sample_independent(study, trial, name, distribution)
        return parameter

    def _reserve_design(self, study: Study, trial: FrozenTrial) -> TrialDesign | None:
        """Plan a design that no running trial has, or return None if the search has none to give.

        The plan is stored with the trial, where other samplers on the same storage can see it.
        """
        for _ in range(MAX_RESAMPLING_ATTEMPTS):
            running_designs = self._sync_trials(study, trial)
            design = self._next_design(study, trial.number, running_designs)
            study._storage.set_trial_system_attr(trial._trial_id, PLANNED_DESIGN_ATTR, design)
            duplicates = [
                other
                for other in self._unseen_trials(study)
                if other.number != trial.number and other.system_attrs.get(PLANNED_DESIGN_ATTR) == design
            ]
            if not (design and duplicates and self._search):
                break
            # If both have seen the other, the older trial keeps the design, unless the newer has used it.
            other = duplicates[0]
            if other.number > trial.number and other.state not in FINISHED_STATES and not other.params:
                break
            self._search.transfer_pending(trial.number, other.number)
        return design

    def _next_design(
        self, study: Study, trial_number: int, running_designs: dict[int, TrialDesign]
    ) -> TrialDesign | None:
        """Return the search's next design, or None. A search that has ended is replaced by a new one.

        If that one ends at once too, the space is exhausted.
        """
        ranges, dynamic_names, fixed = self._search_space()
        if not ranges or self._is_exhausted:
            return None
        design = self._search.ask(trial_number, running_designs) if self._search else None
        if design is None and (self._search is None or self._search.is_done):
            seed = self._seed + trial_number
            self._search = TrialSearch(
                ranges, self._constraint_names, study.directions, seed, dynamic_names, fixed
            )
            for trial in self._finished_trials.values():
                self._search.tell(trial)
            design = self._search.ask(trial_number, running_designs)
            self._is_exhausted = self._search.is_done
        return design

    def _search_space(self) -> tuple[dict[str, BaseDistribution], list[str], TrialDesign]:
        """Return the free parameters' distributions, the names of the dynamic ones, and the fixed values."""
        distributions = {
            name: parameter_range.search_distribution
            for name, parameter_range in self._ranges.items()
            if name not in self._fixed_values and not parameter_range.search_distribution.single()
        }
        dynamic_names = [name for name in distributions if self._ranges[name].is_dynamic]
        return distributions, dynamic_names, dict(self._fixed_values)

    def _update_fixed_values(self, trial: FrozenTrial, requested_names: set[str]) -> None:
        """Infer from a finished trial which parameters are being held fixed.

        `PartialFixedSampler` shows only in that this sampler is not asked for a parameter. An enqueued value
        is mostly for one trial, so it counts as fixed only when it comes again.
        """
        enqueued = trial.system_attrs.get("fixed_params", {})
        for name, value in trial_design(trial).items():
            is_repeated = self._external_values.pop(name, None) == value
            self._fixed_values.pop(name, None)
            if name not in requested_names and not trial.distributions[name].single():
                self._external_values[name] = value
                if is_repeated or name not in enqueued:
                    self._fixed_values[name] = value

    def _sync_trials(self, study: Study, current_trial: FrozenTrial) -> dict[int, TrialDesign]:
        """Take in the trials that have finished since, and return the plans of the other running trials."""
        unseen = self._unseen_trials(study)
        newly_finished = [trial for trial in unseen if trial.state in FINISHED_STATES]
        previous_space = (self._search_space(), list(self._constraint_names))
        for trial in newly_finished:
            self._finished_trials[trial.number] = trial
            self._planned_designs.pop(trial.number, None)
            if requested_names := self._requested_names.pop(trial.number, None):
                self._update_fixed_values(trial, requested_names)
            for name, distribution in trial.distributions.items():
                self._ranges.setdefault(name, ParameterRange(distribution)).observe(distribution)
            self._constraint_names += [key for key in trial.constraints if key not in self._constraint_names]
        if previous_space != (self._search_space(), self._constraint_names):
            self._search, self._is_exhausted = None, False
        if self._search:
            for trial in newly_finished:
                self._search.tell(trial)
        return {
            trial.number: trial.system_attrs[PLANNED_DESIGN_ATTR]
            for trial in unseen
            if trial.state not in FINISHED_STATES
            and trial.number != current_trial.number
            and trial.system_attrs.get(PLANNED_DESIGN_ATTR)
        }

    def _unseen_trials(self, study: Study) -> list[FrozenTrial]:
        """Return the trials that are not yet recorded as finished.

        They are read from the storage, since Hyperband shows a sampler the trials of one bracket alone.
        """
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        return [trial for trial in trials if trial.number not in self._finished_trials]

"""The sampler that Optuna calls."""

import math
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
from asem_cli.library.optuna.ranges import Range, as_variable, to_parameter, to_value
from asem_cli.library.optuna.trials import Design, TrialSearch, design_of
from asem_cli.problem.user import as_given
from asem_cli.problem.variables import Variable

ENDED = (TrialState.COMPLETE, TrialState.FAIL, TrialState.PRUNED)
PLAN = "asem:plan"
# Tries at a value or a design that no other trial has.
MAX_DRAWS = 30


class OptunaSampler(BaseSampler):
    """asem-plus as a sampler: `optuna.create_study(sampler=OptunaSampler(seed=0))`.

    It keeps nothing that the study's trials do not hold, so a study can be resumed in another process.
    `constraints_func` gives a trial's constraints, which hold where they are at most 0.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        self._constraints_func = constraints_func
        self._seed = int(np.random.default_rng(seed).integers(2**31))
        self._lock, self._views = threading.Lock(), dict[str, _View]()

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed, "constraints_func": self._constraints_func}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._seed, self._lock, self._views = state["seed"], threading.Lock(), {}
        self._constraints_func = state.get("constraints_func")

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)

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
            return view.parameter(study, trial, param_name, param_distribution)


class _View:
    """What one study has shown so far.

    A new parameter, range or constraint starts a new search from all of it, and so does fixing a parameter.
    """

    def __init__(self, seed: int, first_trial: int) -> None:
        # Processes that share a study and a seed must not take the same steps.
        self._seed = seed + first_trial
        self._random = RandomSampler(self._seed)
        self._ranges, self._constraints = dict[str, Range](), list[str]()
        self._ended: dict[int, FrozenTrial] = {}
        self._designs: dict[int, Design] = {}
        # The parameters that each running trial has asked this sampler for.
        self._asked: dict[int, set[str]] = {}
        # The values that last came from elsewhere, and those of them that are taken to stay.
        self._imposed, self._fixed = Design(), Design()
        self._search: TrialSearch | None = None
        self._is_spent = False

    def is_of(self, trial: FrozenTrial) -> bool:
        """Another study may have the same name, in another storage."""
        return trial.number not in self._ended

    def parameter(self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        if trial.number not in self._designs:
            self._designs[trial.number] = self._agreed_design(study, trial) or {}
        design = self._designs[trial.number]
        self._asked.setdefault(trial.number, set()).add(name)
        if name in design:
            parameter = to_parameter(distribution, design[name])
            if math.isclose(float(to_value(distribution, parameter)), float(design[name]), rel_tol=1e-12):
                return parameter
        elif trial.number == 0 and not isinstance(distribution, CategoricalDistribution):
            variable = Variable.model_validate(as_given(as_variable(distribution)))
            return to_parameter(distribution, variable.kind.decode(variable.first))
        else:
            parameter = self._random.sample_independent(study, trial, name, distribution)
        # The search did not choose this value, so it may repeat a trial.
        so_far = design | design_of(trial)
        for _ in range(MAX_DRAWS):
            if not (
                self._search and self._search.same_as(so_far | {name: to_value(distribution, parameter)})
            ):
                break
            parameter = self._random.sample_independent(study, trial, name, distribution)
        return parameter

    def _agreed_design(self, study: Study, trial: FrozenTrial) -> Design | None:
        """Plans are stored with the trials, for other samplers on the same storage."""
        for _ in range(MAX_DRAWS):
            design = self._next_design(study, trial.number, self._catch_up(study, trial))
            study._storage.set_trial_system_attr(trial._trial_id, PLAN, design)
            others = (each for each in _trials(study) if each.number not in self._ended)
            rivals = (each for each in others if each.system_attrs.get(PLAN) == design)
            rival = next((each for each in rivals if each.number != trial.number), None)
            if not (design and rival and self._search):
                break
            # If both have seen the other, the older trial keeps the design.
            if rival.number > trial.number and rival.state not in ENDED and not rival.params:
                break
            self._search.hand_over(trial.number, rival.number)
        return design

    def _next_design(self, study: Study, number: int, plans: dict[int, Design]) -> Design | None:
        ranges, dependent, fixed = self._searched()
        if not ranges or self._is_spent:
            return None
        design = self._search.ask(number, plans) if self._search else None
        if design is None and (self._search is None or self._search.is_done):
            seed = self._seed + number
            self._search = TrialSearch(ranges, self._constraints, study.directions, seed, dependent, fixed)
            for trial in self._ended.values():
                self._search.tell(trial)
            design = self._search.ask(number, plans)
            self._is_spent = self._search.is_done
        return design

    def _searched(self) -> tuple[dict[str, BaseDistribution], list[str], Design]:
        free = {name: each for name, each in self._ranges.items() if name not in self._fixed}
        ranges = {name: each.searched for name, each in free.items() if not each.searched.single()}
        return ranges, [name for name in ranges if free[name].depends_on_others], dict(self._fixed)

    def _note_fixed(self, trial: FrozenTrial, asked: set[str]) -> None:
        """`PartialFixedSampler` shows only in that this sampler is not asked for a parameter.

        An enqueued value is mostly for one trial, so it counts as fixed only when it comes again.
        """
        enqueued = trial.system_attrs.get("fixed_params", {})
        for name, value in design_of(trial).items():
            is_repeated = self._imposed.pop(name, None) == value
            self._fixed.pop(name, None)
            if name not in asked and not trial.distributions[name].single():
                self._imposed[name] = value
                if is_repeated or name not in enqueued:
                    self._fixed[name] = value

    def _catch_up(self, study: Study, own: FrozenTrial) -> dict[int, Design]:
        """Give the plans of the other running trials."""
        unseen = [each for each in _trials(study) if each.number not in self._ended]
        new, before = (
            [each for each in unseen if each.state in ENDED],
            (self._searched(), list(self._constraints)),
        )
        for trial in new:
            self._ended[trial.number] = trial
            self._designs.pop(trial.number, None)
            if asked := self._asked.pop(trial.number, None):
                self._note_fixed(trial, asked)
            for name, distribution in trial.distributions.items():
                self._ranges.setdefault(name, Range(distribution)).note(distribution)
            self._constraints += [key for key in trial.constraints if key not in self._constraints]
        if before != (self._searched(), self._constraints):
            self._search, self._is_spent = None, False
        if self._search:
            for trial in new:
                self._search.tell(trial)
        running = (each for each in unseen if each.state not in ENDED and each.number != own.number)
        return {each.number: each.system_attrs[PLAN] for each in running if each.system_attrs.get(PLAN)}


def _trials(study: Study) -> list[FrozenTrial]:
    """From the storage, since Hyperband shows a sampler the trials of one bracket alone."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)

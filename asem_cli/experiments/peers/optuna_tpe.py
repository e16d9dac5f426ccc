"""Optuna's tree-structured Parzen estimator. It needs a box."""

from typing import Any

import optuna
from optuna.distributions import FloatDistribution, IntDistribution

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.experiments.peers.attempts import Attempts, Bounds, Constraints, Objective


def search(
    fun: Objective,
    x0: Vector,
    *,
    bounds: Bounds,
    integrality: Mask,
    constraints: Constraints,
    max_evaluations: int,
    seed: int,
    multivariate: bool = True,
) -> None:
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    ranges: dict[str, Any] = {
        str(index): IntDistribution(int(low), int(high)) if whole else FloatDistribution(low, high)
        for index, ((low, high), whole) in enumerate(zip(bounds, integrality, strict=True))
    }

    def attempt(start: Vector) -> None:
        sampler = optuna.samplers.TPESampler(seed=attempts.small_seed(), multivariate=multivariate)
        study = optuna.create_study(sampler=sampler)
        study.enqueue_trial(dict(zip(ranges, start.tolist(), strict=True)))
        while True:
            trial = study.ask(ranges)
            point = [trial.params[name] for name in ranges]
            for number, excess in enumerate(attempts.limits(point)):
                trial.set_constraint(str(number), excess)
            study.tell(trial, attempts.objective(point))

    attempts.repeat(attempt)

"""Evaluating a stored design again, to learn whether the stored evaluations are those of today's model."""

import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.problem.user import UserProblem
from asem_cli.running.worker import Call, Evaluate
from asem_cli.simulator.arguments import SEED
from asem_cli.simulator.outcome import Given, plain
from asem_cli.store.entry import Entry
from asem_cli.store.study import Rating, Study

# Another machine's round-off moves an output by less than this share.
SAME_WITHIN = 1e-6
# Outputs that scatter are drawn so often, and differ if a t-test says so at this level.
REPLICATIONS, SIGNIFICANCE = 4, 1e-4


def outputs_by_name(given: Given, *, is_named: bool) -> dict[str, Vector]:
    """The objective of a model with named outputs is a formula, which the user is free to change."""
    unnamed = {"the constraints": given.constraints} | (
        {} if is_named else {"the objective": given.objective}
    )
    return {name: np.ravel(value) for name, value in {**unnamed, **given.results}.items()}


def differing_outputs(first: Given, second: Given) -> list[str]:
    """List the outputs that both have, and that differ by more than round-off."""
    is_named = bool(first.results or second.results)
    old, new = (outputs_by_name(each, is_named=is_named) for each in (first, second))
    return [name for name in old if name in new and not _are_close(old[name], new[name])]


def _are_close(old: Vector, new: Vector) -> bool:
    scale = float(np.nan_to_num(abs(old), posinf=0).max(initial=0))
    return old.shape == new.shape and np.allclose(
        old, new, SAME_WITHIN, SAME_WITHIN**2 * scale, equal_nan=True
    )


def needed_outputs(problem: UserProblem, given: Given) -> set[str]:
    """Any other output may differ from call to call and do no harm, as a run time does."""
    return {"the objective", "the constraints", *problem.goal.stated(given.results).needs}


def best_entry(
    problem: UserProblem,
    manifest: dict[str, Any],
    entries: Sequence[Entry],
    concerns: Callable[[Entry], bool] | None = None,
) -> Entry | None:
    """Choose the evaluation to repeat: the best design's, of those that today's problem allows."""
    goal = problem.goal
    worked = [each for each in entries if not each.cause and (concerns is None or concerns(each))]
    # Under noise the best draw is a lucky one, so it would seem to have changed.
    if not problem.definition.noisy:
        study = Study(manifest, worked) if goal.has_settings else None
        tightest = (study.best, study.tightest_setting) if study else None
        worked.sort(
            key=lambda each: ((each.x, each.setting) != tightest, Rating.of(goal, each).rank), reverse=True
        )
    return next((each for each in reversed(worked) if problem.allows(each.x, each.setting)), None)


def call_of(problem: UserProblem, entry: Entry) -> Call:
    return Call(problem.goal.designs.design(entry.x), entry.seed or 1, setting=entry.setting)


def find_difference(
    problem: UserProblem, entry: Entry, entries: Sequence[Entry], evaluate: Evaluate
) -> str | None:
    """Evaluate an entry's design again, and say in words how today's model differs there, if it does."""
    is_unseeded = problem.definition.noisy and not problem.uses(SEED)
    draws, suspects = list[Given](), list[str]()
    while len(draws) < REPLICATIONS:
        if (outcome := evaluate(call_of(problem, entry)).outcome).cause and not outcome.results:
            return f"it fails now: {outcome.cause}"
        draws.append(outcome)
        if not (suspects := suspects or differing_outputs(entry, outcome)):
            return None
        if len(draws) == 2 and not is_unseeded:
            scattering = differing_outputs(*draws)
            if steady := [name for name in suspects if name not in scattering]:
                return _in_words(steady[0], entry, outcome)
        if len(draws) == 2 and not (
            suspects := sorted(needed_outputs(problem, entry).intersection(suspects))
        ):
            return None
    stored = [
        each for each in entries if (each.x, each.setting) == (entry.x, entry.setting) and not each.cause
    ]
    moved = (name for name in suspects if _has_moved(name, stored, draws))
    return next((_in_words(name, entry, draws[0]) for name in moved), None)


def _has_moved(name: str, stored: Sequence[Given], draws: Sequence[Given]) -> bool:
    """Compare the means of an output's elements by Student's two-sample test."""
    from scipy.special import stdtrit

    old, new = (np.array([_output(name, each).mean() for each in group]) for group in (stored, draws))
    freedom = len(old) + len(new) - 2
    variance = (len(old) * old.var() + len(new) * new.var()) / freedom
    error = np.sqrt(variance * (1 / len(old) + 1 / len(new)))
    return bool(abs(old.mean() - new.mean()) > stdtrit(freedom, 1 - SIGNIFICANCE / 2) * error)


def _output(name: str, given: Given) -> Vector:
    return outputs_by_name(given, is_named=False).get(name, np.full(1, np.nan))


def _in_words(name: str, old: Given, new: Given) -> str:
    then, now = (reprlib.repr(plain(_output(name, each).squeeze())) for each in (old, new))
    return f"{name} was {then}, and is now {now}"

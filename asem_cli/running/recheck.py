"""Evaluating a stored design again, to learn whether the stored evaluations are those of today's model."""

import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.problem.user import UserProblem
from asem_cli.running.worker import Call, Evaluate
from asem_cli.simulator.arguments import SEED
from asem_cli.simulator.outcome import Given, has_value, plain
from asem_cli.store.entry import Entry
from asem_cli.store.evaluations import Rating
from asem_cli.store.study import Study

# Another machine's round-off moves an output by less than this share.
SAME_WITHIN = 1e-6
# Outputs that scatter are drawn so often, and differ if a t-test says so at this level.
REPLICATIONS, SIGNIFICANCE = 4, 1e-4


def outputs_by_name(given: Given, *, is_named: bool) -> dict[str, Vector]:
    """Return an evaluation's outputs. If they are named, the objective is a formula and not among them."""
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
    """Return the outputs that an objective or a constraint uses. Any other may vary, as a run time does."""
    return {"the objective", "the constraints", *problem.goal.stated(given.results).needs}


def check_stored(
    problem: UserProblem,
    manifest: dict[str, Any],
    entries: Sequence[Entry],
    evaluate: Evaluate,
    concerns: Callable[[Entry], bool] | None = None,
    *,
    best_only: bool = False,
) -> str | None:
    """Repeat the best design's evaluation and the worst's, and say how today's model differs, if it does.

    The worst design shows a change in a penalty or a limit that is inactive at the best.
    """
    ranked = _best_first(problem, manifest, [each for each in entries if not concerns or concerns(each)])
    allowed = (each for each in ranked if problem.allows(each.x, each.setting))
    if (best := next(allowed, None)) is None:
        return None
    if difference := _find_difference(problem, best, entries, evaluate):
        return f"At the best stored design, {difference}"
    worst = next(each for each in reversed(ranked) if problem.allows(each.x, each.setting))
    if best_only or worst.key == best.key:
        return None
    difference = _find_difference(problem, worst, entries, evaluate)
    return difference and f"At the worst stored design, {difference}"


def _best_first(problem: UserProblem, manifest: dict[str, Any], entries: Sequence[Entry]) -> list[Entry]:
    goal, worked = problem.goal, [each for each in reversed(entries) if not each.cause]
    # Under noise the best draw is a lucky one, so it would seem to have changed. The latest stands for it.
    if not problem.definition.noisy:
        study = Study(manifest, worked[::-1]) if goal.has_settings else None
        tightest = (study.best, study.tightest_setting) if study else None
        worked.sort(key=lambda each: ((each.x, each.setting) != tightest, Rating.of(goal, each).rank))
    return worked


def call_of(problem: UserProblem, entry: Entry) -> Call:
    return Call(problem.goal.designs.design(entry.x), entry.seed or 1, setting=entry.setting)


def _find_difference(
    problem: UserProblem, entry: Entry, entries: Sequence[Entry], evaluate: Evaluate
) -> str | None:
    """Evaluate an entry's design again, and say in words how today's model differs there, if it does."""
    call, needed = call_of(problem, entry), needed_outputs(problem, entry)
    first = evaluate(call).outcome
    if first.cause and (not first.results or needed & entry.results.keys() - _with_values(first)):
        return f"it fails now: {first.cause}"
    if not (differing := differing_outputs(entry, first)):
        return None
    draws = [first, evaluate(call).outcome]
    # A random model with no seed may give one whole number twice, so that shows nothing.
    if not problem.definition.noisy or problem.uses(SEED):
        scattering = differing_outputs(*draws)
        if repeatable := [name for name in differing if name not in scattering]:
            return _in_words(repeatable[0], entry, first)
    if needed.isdisjoint(differing):
        return None
    draws += [evaluate(call).outcome for _ in range(REPLICATIONS - len(draws))]
    stored = [each for each in entries if each.key == entry.key and not each.cause]
    moved = (name for name in differing if name in needed and _has_moved(name, stored, draws))
    return next((_in_words(name, entry, first) for name in moved), None)


def _with_values(given: Given) -> set[str]:
    return {name for name in given.results if has_value(given.results, name)}


def _has_moved(name: str, stored: Sequence[Given], draws: Sequence[Given]) -> bool:
    """Compare the means of an output's elements by Student's two-sample test."""
    from scipy.special import stdtrit

    old, new = (np.array([_output(name, each).mean() for each in group]) for group in (stored, draws))
    degrees_of_freedom = len(old) + len(new) - 2
    variance = (len(old) * old.var() + len(new) * new.var()) / degrees_of_freedom
    standard_error = np.sqrt(variance * (1 / len(old) + 1 / len(new)))
    return bool(
        abs(old.mean() - new.mean()) > stdtrit(degrees_of_freedom, 1 - SIGNIFICANCE / 2) * standard_error
    )


def _output(name: str, given: Given) -> Vector:
    return outputs_by_name(given, is_named=False).get(name, np.full(1, np.nan))


def _in_words(name: str, old: Given, new: Given) -> str:
    then, now = (reprlib.repr(plain(_output(name, each).squeeze())) for each in (old, new))
    return f"{name} was {then}, and is now {now}"

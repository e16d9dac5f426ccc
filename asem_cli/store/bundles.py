"""A design's calls in several scenarios, joined into one entry that a goal over those scenarios can judge."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from asem_cli.files.models import Fault
from asem_cli.formulas.placing import chance_name
from asem_cli.problem.goal import Goal
from asem_cli.problem.settings import spelt
from asem_cli.store.entry import Entry


def bundle(goal: Goal, calls: Mapping[int, Entry]) -> Entry:
    settings, first = goal.settings, next(iter(calls.values()))
    for number, call in calls.items():
        if call.cause:
            where = f"with {spelt(settings.scenarios[number])}: " if settings.scenarios else ""
            return Entry(x=first.x, objective=math.nan, cause=where + call.cause)
    results = {
        name + settings.suffix(number): value
        for number, call in calls.items()
        for name, value in call.results.items()
    }
    entry = Entry.model_construct(
        x=first.x,
        objective=goal.sign * max(goal.sign * each.objective for each in calls.values()),
        constraints=tuple(value for number in sorted(calls) for value in calls[number].constraints),
        results=results,
        seed=first.seed,
    )
    return with_chances(goal, entry, ())


def with_chances(goal: Goal, entry: Entry, chances: Sequence[float]) -> Entry:
    results = entry.results | {chance_name(number): each for number, each in enumerate(chances)}
    entry = entry.model_copy(update={"results": results})
    with suppress(Fault):
        return entry.model_copy(update={"objective": goal.objective_at(entry.x, entry)})
    return entry


def parted(goal: Goal, results: Mapping[str, Any]) -> dict[str, Any]:
    """As users see a bundle: each of the `scenarios`, and the `results` that all of them share."""
    settings = goal.settings
    estimates = set(map(chance_name, range(len(goal.stated().chances))))
    own: list[dict[str, Any]] = [{} for _ in range(settings.count)]
    for name in (name for name in results if name not in estimates):
        plain, number = settings.split(name)
        own[number][plain] = results[name]
    if not settings.scenarios or not results:
        return {"results": own[0]}
    shared = {
        name: value
        for name, value in own[0].items()
        if all(np.array_equal(value, each.get(name, [])) for each in own)
    }
    return {"results": shared, "scenarios": [a | b for a, b in zip(settings.scenarios, own, strict=True)]}


def rejoined(goal: Goal, outcome: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `parted`, with the estimates of the chances."""
    settings = goal.settings
    results = {
        name + settings.suffix(number): value
        for number, each in enumerate(outcome.get("scenarios") or [outcome.get("results", {})])
        for name, value in each.items()
        if name not in settings.keys["scenarios"]
    }
    return results | {chance_name(n): each["estimate"] for n, each in enumerate(outcome.get("chances", []))}

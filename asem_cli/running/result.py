"""A search's result in the user's own names and signs, read from the one view of the journal."""

from dataclasses import replace
from typing import Any, NamedTuple

from asem_cli.analysis.chances import chances_of_best
from asem_cli.analysis.uncertainty import standard_errors
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.problem.designs import Values
from asem_cli.running.replay import ReplayedSearch
from asem_cli.store.evaluations import RatedDesign
from asem_cli.store.failures import count_causes

INCOMPLETE = "No design has been called in every scenario at the true fidelity, so there is no result yet."


class Choice(NamedTuple):
    """These are the designs that make up the result."""

    best: RatedDesign | None
    front: list[RatedDesign]
    # For each of them, the rows of `result.chances`.
    chances: dict[Values, list[dict[str, Any]]]
    # Under noise the search selects the best design, since the lowest mean may be a lucky one.
    is_selected: bool = False

    @property
    def designs(self) -> list[Values]:
        return [each.x for each in self.front or filter(None, [self.best])]


def choose(search: ReplayedSearch) -> Choice:
    evaluations, gateway, goal = search.evaluations, search.gateway, search.evaluations.goal
    has_chances = bool(goal.stated().chances)
    selects = gateway.history.is_noisy and not (goal.further or has_chances)
    if selects and (selected := evaluations.rated(goal.designs.values(gateway.best()[0]))):
        return Choice(selected, [], {}, is_selected=True)
    chances = chances_of_best(gateway, evaluations) if has_chances else {}
    estimates = {x: [each["estimate"] for each in rows] for x, rows in chances.items()}
    front = evaluations.front(estimates)
    return Choice(evaluations.best(front, estimates), front, chances)


def result_of(search: ReplayedSearch, choice: Choice) -> Result:
    evaluations, gateway = search.evaluations, search.gateway
    goal, best = evaluations.goal, choice.best
    if choice.is_selected:
        result = gateway.result()
    else:
        point = None if best is None else goal.locate(best.x)
        chosen = Call(gateway.space.start, FAILURE)
        if best and point is not None:
            chosen = Call(gateway.narrowed(point), best.rank._replace(violation=best.violation))
        repeats = len(best.ratings) if best and gateway.history.is_noisy else None
        result = replace(gateway.result(chosen), stderr=None, repeats=repeats)
    failures, front = evaluations.own_failures(), [each.as_front_row() for each in choice.front]
    for row, design in zip(front, choice.front, strict=True):
        if choice.chances:
            row["chances"] = choice.chances[design.x]
    if result.status is Status.FAILED and goal.has_settings and len(failures) < result.nfev:
        result = replace(result, message=f"{INCOMPLETE} {MESSAGES[gateway.status]}")
    return replace(
        result,
        fun=goal.sign * result.fun + 0.0,
        design=goal.shown_design(best.x if best else goal.designs.values(result.x)),
        **(best.outputs() if best else {}),
        nfail=len(failures),
        failures=count_causes(failures),
        front=front,
        chances=choice.chances.get(best.x, []) if best else [],
        cost=round(gateway.log.cost, 9) if goal.settings.fidelities else None,
    )


def with_standard_errors(result: Result, search: ReplayedSearch, choice: Choice) -> Result:
    """Add the standard errors of a fit's variables."""
    evaluations = search.evaluations
    at_best = [each.entry for each in choice.best.ratings] if choice.best else []
    entries = (whole for x in evaluations.designs for _, whole in evaluations.completions(x))
    found = standard_errors(evaluations.worst_case_goal, entries, at_best)
    return replace(result, uncertainty=found.errors, message=" ".join([result.message, *found.warnings]))

"""This module defines how a search ends, and what it returns."""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

from asem_cli.engine.core.space import Vector


class Status(StrEnum):
    """A status says why a search stopped. Each member equals its lower-case name.

    Attributes
    ----------
    CONVERGED, TARGET, EXHAUSTED
        The method stopped by itself, reached the target, or evaluated every design. These are successes.
    BUDGET, TIME_LIMIT
        The evaluations or the time ran out. `Result.success` says whether the search had done enough.
    RUNNING, CALLBACK
        The search has not ended, or the callback stopped it.
    NOISY, UNCONFIRMED
        The simulator seems noisy although `noisy` is not set, or another doubt about the result is left.
    INFEASIBLE, FAILED, OUTAGE
        No design was feasible, no evaluation gave a value, or the simulator has stopped working.
    UNBOUNDED, OVERFLOW, RESOLUTION
        The objective, the coordinates or the steps left the range or the precision of floats.
    """

    RUNNING = "running"
    CONVERGED = "converged"
    TARGET = "target"
    EXHAUSTED = "exhausted"
    BUDGET = "budget"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    RESOLUTION = "resolution"
    OVERFLOW = "overflow"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    FAILED = "failed"
    OUTAGE = "outage"
    NOISY = "noisy"
    UNCONFIRMED = "unconfirmed"


MESSAGES = {
    Status.RUNNING: "The search has not ended.",
    Status.CONVERGED: "The search converged.",
    Status.TARGET: "The target value was reached.",
    Status.EXHAUSTED: "Every point within the bounds was evaluated.",
    Status.BUDGET: "The budget is spent.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.CALLBACK: "The callback stopped the search.",
    Status.RESOLUTION: "The steps fell below what floats can resolve.",
    Status.OVERFLOW: "The coordinates overflowed; the objective may be unbounded.",
    Status.UNBOUNDED: "The objective appears to be unbounded: it improves without limit.",
    Status.INFEASIBLE: "No feasible point was found; this point has the least violation.",
    Status.FAILED: "Every evaluation failed or gave no finite value.",
    Status.OUTAGE: "The simulator now fails at a design where it worked before.",
    Status.NOISY: "The simulator seems noisy, so this value may be only its luckiest; set `noisy` to true.",
    Status.UNCONFIRMED: "The result is not confirmed.",
}
# With these there is no design to confirm.
STATUSES_WITHOUT_ANSWER = (Status.FAILED, Status.INFEASIBLE, Status.UNBOUNDED, Status.OVERFLOW, Status.OUTAGE)
DROPPED_FIDELITY_MESSAGE = "A cheaper fidelity was unlike the true one, so the search went on without it."
ALL_TIED_MESSAGE = (
    "All evaluations gave the same value, so this point is no better than any other. "
    "Check that the simulator reads the variables or its rendered deck, and that the right output is read."
)


@dataclass(frozen=True)
class Stage:
    """This describes one stage of a search.

    `f` is the best value at its end, and `ni` and `ne` count it alone.
    """

    stage: int
    diameter: float
    kappa: float
    step: float
    f: float
    ni: int
    ne: int


class FrontDesign(dict[str, Any]):
    """This is one design of a Pareto front. Its fields are keys and attributes, as in SciPy's results.

    They are `design`, `results`, `objectives`, and `repeats`, the number of replications behind its means. In
    a stochastic problem, `errors` has their standard errors.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False)
class Result:
    """A result describes the best feasible point that was evaluated, or else the least infeasible one.

    With `noisy`, the point is the best in expectation. The fields from `design` on are filled by `solve`
    alone, where they apply.

    Attributes
    ----------
    x : ndarray
        The point. From `solve` it is in the search's own coordinates, so read `design`.
    fun, maxcv : float
        The objective there, and the largest violation of a constraint.
    success, status, message : bool, Status and str
        Whether the search ended well, and why it ended.
    nfev, nfail, nit : int
        The numbers of evaluations, of those that failed, and of iterations.
    stages : tuple
        Each stage has `stage`, `diameter`, `kappa`, `step`, `f`, `ni` and `ne` as attributes.
    stderr, repeats : float and int, or None
        If `fun` is a mean, its standard error and the number of replications.
    design, results : dict
        The variables by name, and the outputs and formulas by name.
    errors, uncertainty : dict
        The standard errors of the random outputs and formulas, and those of a fit's real variables.
    failures : dict
        The number of failed evaluations for each cause.
    front : list of dict
        The Pareto front, with `design`, `results`, `objectives` and `repeats` in each row. The other fields
        are then those of the balanced design, and `fun` is its first objective.
    scenarios : list of dict
        Each scenario's inputs and outputs. `results` then has the outputs that are equal in all of them.
    chances : list of dict
        Each probability's `text`, its `estimate`, and the `low` and `high` ends of its interval.
    cost : float or None
        With fidelities, how much of the budget the evaluations have used.
    """

    x: Vector
    fun: float
    nfev: int
    nit: int
    maxcv: float
    success: bool
    status: Status
    message: str
    stages: tuple[Stage, ...]
    nfail: int = 0
    stderr: float | None = None
    repeats: int | None = None
    design: dict[str, Any] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, int] = field(default_factory=dict)
    errors: dict[str, Any] = field(default_factory=dict)
    uncertainty: dict[str, Any] = field(default_factory=dict)
    front: list[FrontDesign] = field(default_factory=list)
    scenarios: list[dict[str, Any]] = field(default_factory=list)
    chances: list[dict[str, Any]] = field(default_factory=list)
    cost: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Return plain data, so that a pickle names no private class."""
        return vars(self) | {"stages": list(map(asdict, self.stages)), "front": list(map(dict, self.front))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than the pickle gets its default."""
        stages = tuple(Stage(**each) if isinstance(each, dict) else each for each in state["stages"])
        front = list(map(FrontDesign, state.get("front", [])))
        fields: dict[str, Any] = {**state, "stages": stages, "front": front}
        Result.__init__(self, **fields)

    def __str__(self) -> str:
        shown = ["message", "success", "status", "fun", "x", "maxcv", "nfev", "nit"]
        shown += [name for name in ("nfail", "stderr", "repeats", "design") if getattr(self, name)]
        return "\n".join(f"{name:>8}: {getattr(self, name)}" for name in shown)

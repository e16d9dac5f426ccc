"""This module chooses which steps run for which problem, and runs them. `start_search` is the way in.

`choose_strategy` is a pure function of the problem's features, by `STRATEGY_TABLE`. A step asks the strategy
whether another step or a variant is in it, and otherwise decides only from the run so far. The steps then run
in one of these ways:

    the paper's method     `asem`, alone
    one objective          `Alternation` between `BayesianStep` and the local search, `Multistart`; then
                           a final poll
    several objectives     `ParetoSearch`, which is the Bayesian step alone
    contexts               `Racing`; then `ScenarioGeneration`, which runs one of the above on the worst case
    replications           `StochasticSearch`, which may begin with one of the above, and ends by confirming

A bounded design with a few variables of mixed kinds and a budget of 40, for example, gets an initial design
and then the Bayesian step, with local evaluations in between only once that stalls.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from asem_cli.engine.asem.algorithm import asem
from asem_cli.engine.asem.parameters import AsemParameters
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.linear_constraints import LinearConstraints, LinearlyConstrainedProblem
from asem_cli.engine.core.parameters import Parameters
from asem_cli.engine.core.problem import GreyBoxProblem
from asem_cli.engine.core.protocol import Method, Value
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Search
from asem_cli.engine.core.space import Space
from asem_cli.engine.core.steps import BAYESIAN_STEPS, Step, Strategy
from asem_cli.engine.core.values import is_usable
from asem_cli.engine.features import MAX_COMPOSITE_VARIABLES, Features
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.state.search_state import SearchState
from asem_cli.engine.steps.bayesian.alternation import MAX_NOISY_EVALUATIONS, Alternation
from asem_cli.engine.steps.bayesian.pareto_search import ParetoSearch
from asem_cli.engine.steps.contexts.racing import Racing
from asem_cli.engine.steps.contexts.scenario_generation import ScenarioGeneration
from asem_cli.engine.steps.final_poll import confirm_convergence
from asem_cli.engine.steps.local.multistart import Multistart
from asem_cli.engine.steps.stochastic.search import StochasticSearch
from asem_cli.engine.subproblem.feasible_set import with_reachable_start


class StrategyRow(NamedTuple):
    """A row of the table says when some steps run, and how `asem solve --try` describes them."""

    steps: tuple[Step, ...]
    applies: Callable[[Features], bool]
    description: str


LOCAL_SEARCH = (Step.QUADRATIC_TRUST_REGION, Step.NELDER_MEAD_ON_REALS, Step.FAILURE_BOUNDARY)
ESCAPES = (
    Step.LATTICE,
    Step.BRANCHING,
    Step.RE_SOLVE,
    Step.CATEGORICAL_POLL,
    Step.SCAN,
    Step.PAIRS,
    Step.CMA_ES,
)

STRATEGY_TABLE = (
    StrategyRow(
        (Step.RACING,),
        lambda features: features.uses_racing,
        "Bayesian optimisation over designs and contexts, each design raced in its riskiest contexts",
    ),
    StrategyRow(
        (Step.FIDELITY_TEST,),
        lambda features: (
            features.uses_racing and features.has_fidelities and not features.has_chance_constraints
        ),
        "an early test of the cheapest fidelity against the next",
    ),
    StrategyRow(
        (Step.RELIABILITY,),
        lambda features: features.has_chance_constraints,
        "probabilities by importance sampling on the surrogate",
    ),
    StrategyRow(
        (Step.SCENARIO_GENERATION,),
        lambda features: features.has_contexts and features.searches_designs,
        "a search on the worst case over the active scenarios, at the true fidelity",
    ),
    StrategyRow(
        (Step.ALL_SCENARIOS,),
        lambda features: (
            features.has_several_scenarios
            and features.searches_designs
            and (features.is_noisy or not (features.uses_racing and features.has_separable_scenarios))
        ),
        "every scenario active",
    ),
    StrategyRow(
        (Step.PAPER_METHOD,), lambda features: features.is_paper_method, "Brea's mixed-integer Nelder-Mead"
    ),
    StrategyRow(
        (Step.PARETO_SEARCH,),
        lambda features: features.has_front,
        "Bayesian optimisation of the front, by expected hypervolume improvement",
    ),
    StrategyRow(
        (Step.BAYESIAN_FIRST,),
        lambda features: (
            features.suits_bayesian_step
            and features.is_surrogate_worthwhile
            and features.is_bayesian_step_first
        ),
        "Bayesian optimisation first, and then in turns with the local search",
    ),
    StrategyRow(
        (Step.BAYESIAN_AFTER_STALL,),
        lambda features: (
            features.suits_bayesian_step
            and features.is_surrogate_worthwhile
            and not features.is_bayesian_step_first
        ),
        "Bayesian optimisation once the local search has stalled",
    ),
    StrategyRow(
        (Step.BAYESIAN_LAST,),
        lambda features: (
            features.suits_bayesian_step
            and not (features.is_surrogate_worthwhile or features.has_budget)
            and features.n_constraints > 0
        ),
        "a few steps of Bayesian optimisation at the end, to test for a better minimum",
    ),
    StrategyRow(
        (Step.BAYESIAN_EARLY_ONLY,),
        lambda features: (
            features.suits_bayesian_step
            and features.is_surrogate_worthwhile
            and features.is_noisy
            and not features.is_mostly_categorical
        ),
        f"no Bayesian optimisation after {MAX_NOISY_EVALUATIONS} designs, when a regression averages better",
    ),
    StrategyRow(
        (Step.CHALLENGES,),
        lambda features: (
            features.suits_bayesian_step and features.is_surrogate_worthwhile and features.suits_challenges
        ),
        "a turn for the other values of an integer or a label, with their reals tuned on the surrogate",
    ),
    StrategyRow(
        (Step.EQUALITY_CORRECTION,),
        lambda features: features.traits.has_equalities and not features.is_paper_method,
        "second-order corrections of any Bayesian design that misses an equality",
    ),
    StrategyRow(
        (Step.COMPOSITE_TRUST_REGION,),
        lambda features: features.searches_locally and features.has_modelled_outputs,
        "a trust region on models of the outputs",
    ),
    StrategyRow(
        (Step.COMPOSITE_TRUST_REGION, Step.EARLY_HANDOVER),
        lambda features: features.searches_locally and features.starts_with_composite,
        "first, a trust region on models of the objective and the constraints",
    ),
    StrategyRow(
        (Step.GAUSS_NEWTON,),
        lambda features: features.searches_locally and features.traits.is_least_squares,
        "Gauss-Newton steps on the residuals",
    ),
    StrategyRow(
        (Step.KNOWN_OBJECTIVE,),
        lambda features: features.searches_locally and features.traits.is_objective_known,
        "the objective as it is stated, with models of the constraints alone",
    ),
    StrategyRow(
        (*LOCAL_SEARCH, *ESCAPES, Step.RESTARTS),
        lambda features: features.searches_locally,
        "coordinate search and a quadratic trust region, with neighbourhood searches and restarts",
    ),
    StrategyRow(
        (Step.COMPOSITE_RESTARTS,),
        lambda features: features.searches_locally and features.restarts_with_composite,
        "restarts that begin with the trust region on models of the outputs",
    ),
    StrategyRow(
        (Step.COORDINATE_RESTARTS,),
        # Long steps cross valleys in which a model of the outputs stays.
        lambda features: (
            features.searches_locally
            and features.restarts_with_composite
            and not (features.traits.is_least_squares or features.is_sizing)
        ),
        "every other restart by coordinate search",
    ),
    StrategyRow(
        (Step.INTEGER_RESTARTS,),
        # The best integers for a restart's reals may lie far from those that it began with.
        lambda features: (
            features.searches_locally
            and features.traits.has_a_priori_constraints
            and features.size > features.n_reals > 0
        ),
        "a search of the integers in every restart",
    ),
    StrategyRow(
        (Step.RESTARTS_UNTIL_BUDGET,),
        lambda features: features.searches_locally and features.has_budget,
        "restarts for as long as the budget lasts and they find other minima",
    ),
    StrategyRow(
        (Step.CMA_ES_RESTARTS,),
        lambda features: (
            features.searches_locally
            and features.has_budget
            and (
                features.is_noisy
                or not (features.traits.is_least_squares or features.traits.has_a_priori_constraints)
            )
        ),
        "CMA-ES among the restarts",
    ),
    StrategyRow(
        (Step.POLL,),
        lambda features: features.searches_locally and features.is_noisy,
        "polls of the integers during the search, since noise allows no final one",
    ),
    StrategyRow(
        (Step.EXPLORATION,),
        lambda features: features.explores_under_any_noise,
        "the steps above first, on single replications",
    ),
    StrategyRow(
        (Step.EXPLORATION_IF_QUIET,),
        lambda features: (
            features.is_stochastic and features.searches_designs and not features.explores_under_any_noise
        ),
        "the steps above only if the noise proves small",
    ),
    StrategyRow(
        (Step.STOCHASTIC_TRUST_REGION,),
        lambda features: features.is_stochastic and not features.is_paper_method,
        "a trust region on stochastic kriging of the replications, with margins on random constraints",
    ),
    StrategyRow(
        (Step.CONFIRMATION,),
        lambda features: features.is_stochastic,
        "fresh replications at the end, to measure the result and confirm it",
    ),
    StrategyRow(
        (Step.FINAL_POLL,),
        lambda features: features.searches_locally and not features.is_noisy,
        "a poll around the result before it counts as converged",
    ),
)


def choose_strategy(features: Features, without: str = "none") -> Strategy:
    """Return the steps of every row that applies, less one that a benchmark leaves out."""
    steps = frozenset(step for row in STRATEGY_TABLE if row.applies(features) for step in row.steps)
    return steps - (BAYESIAN_STEPS if without == "survey" else {without})


def features_of(evaluator: Evaluator, parameters: Parameters) -> Features:
    surrogate = parameters.surrogate if isinstance(parameters, PlusParameters) else None
    return Features.of(evaluator, is_paper_method=isinstance(parameters, AsemParameters), surrogate=surrogate)


def describe_strategy(evaluator: Evaluator, parameters: Parameters, first: Value) -> list[str]:
    """List the rows that apply to a search whose first evaluation gives this value."""
    count = len(first.constraints) if is_usable(first) else 1
    without = parameters.without if isinstance(parameters, PlusParameters) else "none"
    features = replace(features_of(evaluator, parameters), n_constraints=count)
    strategy = choose_strategy(features, without)
    return [
        row.description
        for row in STRATEGY_TABLE
        if row.applies(features) and strategy.intersection(row.steps)
    ]


def keep_a_priori(
    space: Space, linear: LinearConstraints | None, parameters: Parameters, equality_tolerance: float
) -> tuple[Space, GreyBoxProblem | None]:
    """Return the space and the problem in which linear constraints are a priori constraints.

    The problem is None if the caller must evaluate them like any others. That is so for the paper's method,
    for more variables than the composite trust region is quick on, and if no point seems to satisfy them, so
    that the search ends at the least violation.
    """
    if linear is None or not isinstance(parameters, PlusParameters) or space.size > MAX_COMPOSITE_VARIABLES:
        return space, None
    problem = LinearlyConstrainedProblem(space, linear, equality_tolerance)
    reachable = with_reachable_start(space, problem)
    return (space, None) if reachable is None else (reachable, problem)


class OrdinarySearch(NamedTuple):
    """An ordinary search is a method that takes each evaluation as it comes, with any state of its steps."""

    method: Method
    state: SearchState | None


def start_search(evaluator: Evaluator, parameters: Parameters, seed: int | None) -> Search:
    """Start the method to which `parameters` belong."""
    return _start(features_of(evaluator, parameters), parameters, seed, evaluator)


def _start(features: Features, parameters: Parameters, seed: int | None, evaluator: Evaluator) -> Search:
    """Start the search for these features.

    Those of scenario generation's inner search are the outer one's.
    """
    build = _build_in_contexts if evaluator.contexts else _build_on_designs
    method, state = build(features, parameters, seed, evaluator)
    if evaluator.replications:
        state = state or SearchState(evaluator, PlusParameters.tolerance, choose_strategy(features), seed)
        method = StochasticSearch(evaluator, evaluator.replications, state, method).run()
    if state or evaluator.contexts:
        # Models may overflow on a wild objective, and check for that themselves.
        return Search(evaluator, method, ignores_float_errors=True, has_models=True)
    # With no reals, nothing holds the paper's padding back, and it may overflow unseen.
    return Search(evaluator, method, ignores_float_errors=bool(evaluator.space.integer.all()))


def _build_in_contexts(
    features: Features, parameters: Parameters, seed: int | None, evaluator: Evaluator
) -> OrdinarySearch:
    strategy, state, racing = choose_strategy(features), None, None
    if isinstance(parameters, PlusParameters) and Step.RACING in strategy:
        state = SearchState(evaluator, parameters.tolerance, strategy, seed)
        racing = Racing(evaluator, state)
    start_on_designs = partial(_start, features, parameters, seed)
    return OrdinarySearch(_search_in_contexts(evaluator, strategy, racing, start_on_designs), state)


def _search_in_contexts(
    evaluator: Evaluator,
    strategy: Strategy,
    racing: Racing | None,
    start_on_designs: Callable[[Evaluator], Search],
) -> Method:
    """Race designs over their contexts, and then search on the worst case over the active scenarios."""
    status = (yield from racing.run()) if racing else Status.CONVERGED
    if status is Status.CONVERGED and Step.SCENARIO_GENERATION in strategy:
        all_scenarios = range(evaluator.context_history.contexts.n_scenarios)
        active = (
            racing.posterior.active_scenarios.tolist()
            if racing and Step.ALL_SCENARIOS not in strategy
            else all_scenarios
        )
        generation = ScenarioGeneration(evaluator, active, start_on_designs)
        status = (yield from generation.run()) if generation.is_affordable or not racing else Status.BUDGET
    is_time_shorter = evaluator.remaining_budget_in_time < evaluator.remaining_budget
    return Status.TIME_LIMIT if status is Status.BUDGET and is_time_shorter else status


def _build_on_designs(
    features: Features, parameters: Parameters, seed: int | None, evaluator: Evaluator
) -> OrdinarySearch:
    """Build a search that gets each design's value whole.

    Its steps are made at once, so that they hear of the evaluations that are added before the first ask.
    """
    if Step.PAPER_METHOD in choose_strategy(features):
        assert isinstance(parameters, AsemParameters)
        return OrdinarySearch(asem(evaluator.space, parameters, evaluator.log), None)
    assert isinstance(parameters, PlusParameters)

    def strategy_with(n_constraints: int) -> Strategy:
        return choose_strategy(replace(features, n_constraints=n_constraints), parameters.without)

    state, is_provisional = SearchState(evaluator, parameters.tolerance, strategy_with(1), seed), True

    def revise_once(_: EvaluatedPoint, value: Value) -> None:
        """Choose the strategy again once the number of constraints is known.

        If there are none but an evaluation has failed, that counts as one hidden constraint.
        """
        nonlocal is_provisional
        if is_provisional and is_usable(value):
            count = evaluator.n_constraints or int(evaluator.log.has_failures)
            state.strategy, is_provisional = strategy_with(count), False

    evaluator.history.listeners.append(revise_once)
    if state.uses(Step.PARETO_SEARCH):
        return OrdinarySearch(ParetoSearch(state, evaluator.budget).run(), state)
    awaits_start = bool(BAYESIAN_STEPS & (state.strategy - strategy_with(0)))
    return OrdinarySearch(_search_for_minimum(state, Alternation(state), awaits_start=awaits_start), state)


def _search_for_minimum(state: SearchState, alternation: Alternation, *, awaits_start: bool) -> Method:
    """Alternate the Bayesian step with the local search, and without noise then poll the best design.

    `awaits_start` says that the Bayesian step runs only if the first evaluation shows constraints.
    """
    local_search = Multistart(state).run
    if awaits_start:
        yield from alternation.evaluate_start()
    polled = None
    # "Converged" speaks of the best design, which a late value or round-off may yet replace.
    while polled != state.history.best:
        yield from alternation.run(local_search)
        polled = (
            (yield from confirm_convergence(state)) if state.uses(Step.FINAL_POLL) else state.history.best
        )
    return Status.CONVERGED

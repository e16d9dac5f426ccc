"""Which steps run for which problem, and the loop that runs them.

`choose_strategy` is a pure function of the problem's features. A step asks the strategy whether another step
or a variant is in it, and otherwise decides only from the run so far.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.parameters import Parameters
from asem_cli.engine.core.protocol import Fork, Method, Value
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Search
from asem_cli.engine.core.steps import BAYESIAN_STEPS, Step, Strategy
from asem_cli.engine.core.values import is_usable
from asem_cli.engine.features import Features
from asem_cli.engine.methods.paper import asem
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters
from asem_cli.engine.moves.portfolio import Portfolio
from asem_cli.engine.moves.selection import conclude, count_closing_calls
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.steps.alternation import MAX_NOISY_EVALUATIONS, Alternation
from asem_cli.engine.steps.confirmation import confirm
from asem_cli.engine.steps.pareto_search import ParetoSearch
from asem_cli.engine.steps.racing import Racing
from asem_cli.engine.steps.scenario_generation import ScenarioGeneration


class Row(NamedTuple):
    """This is one row of the table: when some steps run, and how `asem solve --try` describes them."""

    steps: tuple[Step, ...]
    applies: Callable[[Features], bool]
    description: str


LOCAL_SEARCH = (Step.TRUST_REGION, Step.SIMPLEX, Step.BORDERS)
ESCAPES = (
    Step.LATTICE,
    Step.POLL,
    Step.BRANCHING,
    Step.RE_SOLVE,
    Step.LABELS,
    Step.SCAN,
    Step.PAIRS,
    Step.CMA_ES,
)

TABLE = (
    Row(
        (Step.RACING,),
        lambda it: it.races,
        "Bayesian optimisation over designs and contexts, each design raced in its riskiest contexts",
    ),
    Row(
        (Step.FIDELITY_TEST,),
        lambda it: it.races and it.has_fidelities and not it.has_chances,
        "an early test of the cheapest fidelity against the next",
    ),
    Row(
        (Step.RELIABILITY,),
        lambda it: it.has_chances,
        "probabilities by importance sampling on the surrogate",
    ),
    Row(
        (Step.SCENARIO_GENERATION,),
        lambda it: it.has_contexts and it.searches_designs,
        "a search on the worst case over the active scenarios, at the true fidelity",
    ),
    Row(
        (Step.ALL_SCENARIOS,),
        lambda it: (
            it.has_several_scenarios
            and it.searches_designs
            and (it.is_noisy or not (it.races and it.has_separable_scenarios))
        ),
        "every scenario active",
    ),
    Row((Step.NELDER_MEAD,), lambda it: it.is_paper_method, "Brea's mixed-integer Nelder-Mead"),
    Row(
        (Step.PARETO_SEARCH,),
        lambda it: it.has_front,
        "Bayesian optimisation of the front, by expected hypervolume improvement",
    ),
    Row(
        (Step.BAYESIAN_FIRST,),
        lambda it: it.suits_bayesian_step and it.is_costly and it.bayesian_step_leads,
        "Bayesian optimisation first, and then in turns with the local search",
    ),
    Row(
        (Step.BAYESIAN_AFTER_STALL,),
        lambda it: it.suits_bayesian_step and it.is_costly and not it.bayesian_step_leads,
        "Bayesian optimisation once the local search has stalled",
    ),
    Row(
        (Step.BAYESIAN_LAST,),
        lambda it: (
            it.suits_bayesian_step and not (it.is_costly or it.has_budget) and it.count_constraints > 0
        ),
        "Bayesian optimisation only as a last look, after the local search",
    ),
    Row(
        (Step.BAYESIAN_EARLY_ONLY,),
        lambda it: it.suits_bayesian_step and it.is_costly and it.is_noisy and not it.is_mostly_labels,
        f"no Bayesian optimisation after {MAX_NOISY_EVALUATIONS} designs, when a regression averages better",
    ),
    Row(
        (Step.EQUALITY_CORRECTION,),
        lambda it: it.traits.has_equalities and not it.is_paper_method,
        "second-order corrections of any Bayesian design that misses an equality",
    ),
    Row(
        (Step.OUTPUT_MODELS,),
        lambda it: it.searches_locally and it.has_modelled_outputs,
        "a trust region on models of the outputs",
    ),
    Row(
        (Step.GAUSS_NEWTON,),
        lambda it: it.searches_locally and it.traits.is_fit,
        "Gauss-Newton steps on the residuals",
    ),
    Row(
        (Step.KNOWN_OBJECTIVE,),
        lambda it: it.searches_locally and it.traits.is_objective_known,
        "the objective as it is stated, with models of the constraints alone",
    ),
    Row(
        (*LOCAL_SEARCH, *ESCAPES, Step.RESTARTS),
        lambda it: it.searches_locally,
        "a local search by coordinates and a quadratic trust region, with escapes and restarts",
    ),
    Row(
        (Step.COORDINATE_RESTARTS,),
        # Long steps cross valleys in which a model of the outputs stays.
        lambda it: it.searches_locally and it.has_modelled_outputs and not (it.traits.is_fit or it.is_sizing),
        "every other restart by coordinate search",
    ),
    Row(
        (Step.INTEGER_RESTARTS,),
        # The best integers for a restart's reals may lie far from those that it began with.
        lambda it: it.searches_locally and it.traits.has_rules and it.size > it.count_reals > 0,
        "other integers for each restart, even one that lags",
    ),
    Row(
        (Step.RESTARTS_UNTIL_BUDGET,),
        lambda it: it.searches_locally and it.has_budget,
        "restarts for as long as the budget lasts and they find other minima",
    ),
    Row(
        (Step.CMA_ES_RESTARTS,),
        lambda it: (
            it.searches_locally
            and it.has_budget
            and (it.is_noisy or not (it.traits.is_fit or it.traits.has_rules))
        ),
        "CMA-ES among the restarts",
    ),
    Row(
        (Step.RANKING_AND_SELECTION,),
        lambda it: it.searches_designs and it.is_noisy and not it.is_paper_method,
        "replications at the end, to select the result and measure it",
    ),
    Row(
        (Step.FINAL_POLL,),
        lambda it: it.searches_locally and not it.is_noisy,
        "a poll around the result before it counts as converged",
    ),
)


def choose_strategy(features: Features, without: str = "none") -> Strategy:
    """Return the steps of every row that applies, less one that a benchmark leaves out."""
    steps = frozenset(step for row in TABLE if row.applies(features) for step in row.steps)
    return steps - (BAYESIAN_STEPS if without == "survey" else {without})


def features_of(gateway: Gateway, parameters: Parameters) -> Features:
    surrogate = parameters.surrogate if isinstance(parameters, PlusParameters) else None
    return Features.of(gateway, is_paper_method=isinstance(parameters, AsemParameters), surrogate=surrogate)


def describe_strategy(gateway: Gateway, parameters: Parameters, first: Value) -> list[str]:
    """List the rows that apply to a search whose first evaluation gives this value."""
    count = len(first.constraints) if is_usable(first) else 1
    without = parameters.without if isinstance(parameters, PlusParameters) else "none"
    strategy = choose_strategy(replace(features_of(gateway, parameters), count_constraints=count), without)
    return [row.description for row in TABLE if strategy.intersection(row.steps)]


def start_search(gateway: Gateway, parameters: Parameters, seed: int | None) -> Search:
    """Start the method to which `parameters` belong."""
    features = features_of(gateway, parameters)
    start_on_designs = partial(_start_on_designs, features, parameters, seed)
    if not features.has_contexts:
        return start_on_designs(gateway)
    strategy = choose_strategy(features)
    racing = None
    if isinstance(parameters, PlusParameters) and Step.RACING in strategy:
        racing = Racing(gateway, Terrain(gateway, parameters.tolerance, strategy, seed))
    method = _search_in_contexts(gateway, strategy, racing, start_on_designs)
    return Search(gateway, method, mutes_numpy=True, has_models=True)


def _search_in_contexts(
    gateway: Gateway, strategy: Strategy, racing: Racing | None, start_on_designs: Callable[[Gateway], Search]
) -> Method:
    status = (yield from racing.run()) if racing else Status.CONVERGED
    if status is Status.CONVERGED and Step.SCENARIO_GENERATION in strategy:
        every = range(gateway.context_history.contexts.count_scenarios)
        active = (
            racing.posterior.active_scenarios.tolist()
            if racing and Step.ALL_SCENARIOS not in strategy
            else every
        )
        generation = ScenarioGeneration(gateway, active, start_on_designs)
        status = (yield from generation.run()) if generation.is_affordable or not racing else Status.BUDGET
    is_time_shorter = gateway.planning_room < gateway.room
    return Status.TIME_LIMIT if status is Status.BUDGET and is_time_shorter else status


def _start_on_designs(
    features: Features, parameters: Parameters, seed: int | None, gateway: Gateway
) -> Search:
    """Start a search on whole designs. Its steps are made at once, to learn from what is added first."""
    if Step.NELDER_MEAD in choose_strategy(features):
        assert isinstance(parameters, AsemParameters)
        # With no reals, nothing holds their padding back, and it may overflow unseen.
        is_all_padding = bool(gateway.space.integer.all())
        return Search(gateway, asem(gateway.space, parameters, gateway.log), mutes_numpy=is_all_padding)
    assert isinstance(parameters, PlusParameters)

    def strategy_with(count_constraints: int) -> Strategy:
        return choose_strategy(replace(features, count_constraints=count_constraints), parameters.without)

    terrain, is_provisional = Terrain(gateway, parameters.tolerance, strategy_with(1), seed), True

    def revise_once(_: Call, value: Value) -> None:
        """Only an evaluation shows how many constraints there are. Failures before it count as one."""
        nonlocal is_provisional
        if is_provisional and is_usable(value):
            count = gateway.count_constraints or int(gateway.log.has_failures)
            terrain.strategy, is_provisional = strategy_with(count), False

    gateway.history.listeners.append(revise_once)
    if terrain.uses(Step.PARETO_SEARCH):
        method = ParetoSearch(terrain, gateway.budget).run()
    else:
        awaits_start = bool(BAYESIAN_STEPS & (terrain.strategy - strategy_with(0)))
        method = _search_for_minimum(terrain, Alternation(terrain), gateway.budget, awaits_start=awaits_start)
    # Models may overflow on a wild objective, and check for that themselves.
    return Search(gateway, method, mutes_numpy=True, has_models=True)


def _search_for_minimum(
    terrain: Terrain, alternation: Alternation, budget: int | None, *, awaits_start: bool
) -> Method:
    """`awaits_start` says that the Bayesian step runs only if the first evaluation shows constraints."""
    log, local_search = terrain.log, Portfolio(terrain).run
    if awaits_start:
        yield from alternation.evaluate_start()
    if terrain.uses(Step.FINAL_POLL):
        polled = None
        # "Converged" speaks of the best design, which a late value or round-off may yet replace.
        while polled != terrain.history.best:
            yield from alternation.run(local_search)
            polled = yield from confirm(terrain)
        return Status.CONVERGED
    closing = count_closing_calls(budget)

    def is_closing() -> bool:
        return budget is not None and log.evaluations + len(log.pending) >= budget - closing

    yield Fork([alternation.run(local_search)], until=is_closing)
    is_spent = is_closing()
    yield from conclude(terrain, closing, budget)
    return Status.BUDGET if is_spent else Status.CONVERGED

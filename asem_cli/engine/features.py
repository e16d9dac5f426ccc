"""The features of a problem and its budget from which a strategy is chosen."""

import math
from dataclasses import dataclass, replace

from asem_cli.engine.core.gateway import MAX_CONSTRAINTS, Gateway
from asem_cli.engine.core.question import Traits
from asem_cli.engine.moves.state.variables import Variables

# A budget no larger than these says that evaluations are costly: with no constraints, and with some.
SMALL_BUDGET, SMALL_CONSTRAINED_BUDGET = 100, 300
# The Bayesian step goes first up to so many ordered variables, or up to the second if the kinds are mixed.
MAX_LEADING, MAX_MIXED_LEADING = 12, 30
# With more variables, the Gaussian process does worse than the local search: alone, and over scenarios.
MAX_MODELLED, MAX_MODELLED_WITH_SCENARIOS = 60, 40


@dataclass(frozen=True)
class Features:
    """These are the facts that the table of strategies reads. The defaults are those of a plain function."""

    count_reals: int = 0
    count_integers: int = 0
    count_labels: int = 0
    # Whether every variable has bounds that say something of its scale.
    is_boxed: bool = True
    has_catalogues: bool = False
    has_logarithmic_integers: bool = False
    traits: Traits = Traits()  # noqa: RUF009
    # Until an evaluation has shown how many constraints there are, one is assumed.
    count_constraints: int = 1
    is_noisy: bool = False
    # This is how many designs the budget allows in every scenario.
    budget: float = math.inf
    has_contexts: bool = False
    # Whether there are several scenarios, each of which can be judged and modelled by itself.
    has_separable_scenarios: bool = False
    has_several_scenarios: bool = False
    has_chances: bool = False
    has_fidelities: bool = False
    # These two are the user's choices.
    is_paper_method: bool = False
    surrogate: bool | None = None

    @classmethod
    def of(cls, gateway: Gateway, *, is_paper_method: bool, surrogate: bool | None) -> "Features":
        variables, question = Variables(gateway.space), gateway.question
        found = cls(
            count_reals=len(variables.reals),
            count_integers=len(variables.integers),
            count_labels=len(variables.choices),
            is_boxed=bool(variables.boxed.all()),
            has_catalogues=bool(question.catalogues),
            has_logarithmic_integers=bool(question.logarithmic),
            traits=question.traits,
            is_noisy=gateway.history.is_noisy,
            budget=gateway.budget or math.inf,
            is_paper_method=is_paper_method,
            surrogate=surrogate,
        )
        if (contexts := gateway.contexts) is None:
            return found
        has_several = contexts.count_scenarios > 1
        return replace(
            found,
            budget=found.budget / contexts.count_scenarios,
            has_contexts=True,
            has_several_scenarios=has_several,
            has_separable_scenarios=has_several
            and contexts.tells_scenarios_apart
            and not contexts.couples_scenarios,
            has_chances=contexts.count_chances > 0,
            has_fidelities=len(contexts.costs) > 1,
        )

    @property
    def size(self) -> int:
        return self.count_reals + self.count_integers + self.count_labels

    @property
    def has_budget(self) -> bool:
        return self.budget < math.inf

    @property
    def has_front(self) -> bool:
        return self.traits.count_objectives > 1

    @property
    def is_mostly_labels(self) -> bool:
        return self.count_labels >= 2 and 2 * self.count_labels >= self.size

    @property
    def is_constrained_selection(self) -> bool:
        """Whether it picks labels or catalogue rows under constraints, as an engineer's design does."""
        return self.count_constraints > 0 and (self.count_labels > 0 or self.has_catalogues)

    @property
    def is_sizing(self) -> bool:
        """Whether it is all discrete, with a known objective or with catalogues."""
        return not self.count_reals and (self.traits.is_objective_known or self.has_catalogues)

    @property
    def is_grey_box(self) -> bool:
        """Whether its formulas say more than the values of the objective and the constraints do."""
        is_catalogue_sizing = self.count_constraints > 0 and self.has_catalogues and not self.count_reals
        return self.traits.has_structure or self.traits.has_rules or is_catalogue_sizing

    @property
    def has_modelled_outputs(self) -> bool:
        """Whether local models of the outputs do better than those of the objective and the constraints."""
        return self.is_grey_box or self.has_logarithmic_integers or self.count_constraints > MAX_CONSTRAINTS

    @property
    def is_costly(self) -> bool:
        """Whether an evaluation seems worth a fit of the surrogate. No clock is read: a seed fixes a run."""
        if self.surrogate is not None:
            return self.surrogate
        has_small_budget = self.budget <= (
            SMALL_CONSTRAINED_BUDGET if self.count_constraints else SMALL_BUDGET
        )
        return has_small_budget or self.is_grey_box or self.is_constrained_selection or self.is_mostly_labels

    @property
    def races(self) -> bool:
        """Whether a surrogate over designs and contexts chooses the evaluations."""
        is_well_modelled = (
            not (self.is_noisy or self.traits.has_equalities) and self.size <= MAX_MODELLED_WITH_SCENARIOS
        )
        saves_scenarios = self.has_separable_scenarios and (is_well_modelled or bool(self.surrogate))
        is_wanted = self.size > 0 and self.surrogate is not False and not self.is_paper_method
        return self.has_chances or (is_wanted and (saves_scenarios or self.has_fidelities))

    @property
    def searches_designs(self) -> bool:
        """Whether a search on whole designs runs.

        It cannot see a probability, and it could not check each design of a front in the inactive scenarios.
        """
        return not (self.has_chances or (self.races and self.has_front and self.has_several_scenarios))

    @property
    def searches_locally(self) -> bool:
        return self.searches_designs and not (self.is_paper_method or self.has_front)

    @property
    def suits_bayesian_step(self) -> bool:
        """Whether it may take turns with the local search. After a race over scenarios it has nothing new."""
        is_possible = (
            self.is_boxed and self.size <= MAX_MODELLED if self.surrogate is None else self.surrogate
        )
        return (
            is_possible
            and self.size > 0
            and self.searches_locally
            and (self.has_fidelities or not self.races)
        )

    @property
    def bayesian_step_leads(self) -> bool:
        limit = MAX_MIXED_LEADING if 0 < self.count_reals < self.size else MAX_LEADING
        return self.count_reals + self.count_integers <= limit and not self.traits.is_fit

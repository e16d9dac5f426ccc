"""This module holds a problem's objectives and constraints, and computes their values for one evaluation.

They are formulas of the variables, the data and the simulator's outputs. Only outputs are stored, so every
stored evaluation is judged anew by the current formulation. Throughout, `x` is a design's flat values, and
`outputs` are an evaluation's outputs by name.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from asem_cli.engine.core.evaluator import EQUALITY_TOLERANCE, condense_constraints, make_value
from asem_cli.engine.core.problem import Numbers
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.files.document import KeyPath
from asem_cli.files.text import format_count
from asem_cli.files.validation import FieldError
from asem_cli.study.formulas.constraints import FormulaConstraint, output_free_terms, smooth_constraint_values
from asem_cli.study.formulas.interpreter import FormulaInterpreter
from asem_cli.study.formulas.name_resolution import BUILT_IN_CONSTANTS, FormulaScope
from asem_cli.study.formulas.statistic_decomposition import refuse_outputs_beside_statistics
from asem_cli.study.formulas.tree import (
    EACH_SCENARIO,
    SIMULATOR_OUTPUT,
    STATISTIC_OPS,
    VARIABLE,
    Array,
    FormulaError,
    FormulaNode,
    UndefinedAtDesignError,
    UndefinedValueError,
    constant,
)
from asem_cli.study.problem.conditional_variables import ActivationConditions
from asem_cli.study.problem.context_space import ContextInputs, ContextSpace
from asem_cli.study.problem.design_space import Design, DesignSpace, DesignValues
from asem_cli.study.problem.domains import VariableValue
from asem_cli.study.problem.parsed_formulation import (
    ConstraintExpression,
    ParsedFormulation,
    StatedObjective,
    bind_to_context,
    bind_to_scenarios,
    errors_at,
    parse_formulation,
)
from asem_cli.study.simulator.outcome import EvaluationOutcome, HasOutputs, NamedOutputs, has_value

# These are the objective in the minimised sign, the inequalities and the equalities.
SearchValues = tuple[float, Numbers, Numbers]
FAILED_SEARCH_VALUES: SearchValues = (math.nan, (), ())
SEEDED = "seeded"
# Every draw has inputs of its own, so the cache of contexts needs a limit.
MAX_CACHED_CONTEXTS = 2_000
# A constraint's threshold counts as 0 up to this magnitude, and is then no scale.
MIN_CONSTRAINT_SCALE = 1e-300
# This maps each key of the stored form, which must not change, to the field that it holds.
STORED_FIELDS = {
    "objective": "objective",
    "maximize": "maximize",
    "subject_to": "subject_to",
    "equality_tolerance": "equality_tolerance",
    "formulas": "formulas",
    "data": "data",
    "results": "declared_outputs",
    "is_open": "allows_undeclared_outputs",
    "further": "further_objectives",
    "sizes": "output_sizes",
    "names": "output_element_names",
}


@dataclass(frozen=True)
class Formulation:
    """A formulation is the objectives, the constraints and the named formulas of a problem.

    The formulas are held as text, so that a solve folder can store them, and are parsed on demand. A mistake
    in one raises a `FieldError`. With contexts, `in_context` gives the formulation that judges one
    evaluation, and `over_scenarios` the one that judges a whole design.
    """

    design_space: DesignSpace
    # The objective is None if the simulator gives it with no name.
    objective: str | None = None
    maximize: bool = False
    subject_to: Sequence[str] = ()
    # The tolerance is None unless the user gave one.
    equality_tolerance: float | None = None
    formulas: Mapping[str, str] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    # The declared outputs are known before any evaluation. A Python function may give others.
    declared_outputs: Sequence[str] = ()
    allows_undeclared_outputs: bool = True
    # Each objective after the first is its text and whether it is maximised.
    further_objectives: Sequence[tuple[str, bool]] = ()
    # These are the lengths that outputs must have.
    output_sizes: Mapping[str, int] = field(default_factory=dict)
    output_element_names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    context_space: ContextSpace = field(default_factory=ContextSpace)
    # The remaining fields are not stored. This one is the problem file's key: false, true or "seeded".
    noisy: bool | str = False
    # The next two are passed on to `FormulaScope`.
    is_strict: bool = False
    row_locations: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # `in_context` sets the first of these, and `over_scenarios` the second.
    context_inputs: ContextInputs | None = None
    active_scenarios: Sequence[int] | None = None
    # The formulations that those two methods return share this cache of the trees as they are stated.
    stated_cache: dict[frozenset[str], ParsedFormulation] = field(default_factory=dict)

    def to_stored(self) -> dict[str, Any]:
        stored = {key: getattr(self, name) for key, name in STORED_FIELDS.items()}
        return stored | ({"settings": self.context_space.to_stored()} if self.context_space else {})

    @classmethod
    def from_stored(cls, design_space: DesignSpace, stored: Mapping[str, Any]) -> "Formulation":
        given = {name: stored[key] for key, name in STORED_FIELDS.items() if key in stored}
        return cls(design_space, **given, context_space=ContextSpace.from_stored(stored.get("settings", {})))

    @property
    def sign(self) -> float:
        """Return 1 or -1, such that the search minimises sign × objective."""
        return -1.0 if self.maximize else 1.0

    @cached_property
    def objectives(self) -> list[StatedObjective]:
        """Return the stated objectives. There are none if the simulator gives the objective with no name."""
        if self.objective is None:
            return []
        objectives: list[StatedObjective] = []
        for text, maximize in [(self.objective, self.maximize), *self.further_objectives]:
            key = "maximize" if maximize else "minimize"
            index = sum(earlier.maximize == maximize for earlier in objectives)
            location = (key, index) if self.further_objectives else (key,)
            objectives.append(StatedObjective(text, maximize, location))
        return objectives

    @cached_property
    def conditions(self) -> ActivationConditions:
        return ActivationConditions(self.design_space, self._condition_scope())

    @cached_property
    def a_priori_constraints(self) -> list[FormulaConstraint]:
        return [constraint for constraint in self.parsed().constraints if constraint.is_a_priori]

    def parsed(self, outputs: Collection[str] = ()) -> ParsedFormulation:
        """Return the trees, bound to this formulation's context or scenarios.

        The names of an evaluation's `outputs` decide how ambiguous names such as `mass-kg` are read.
        """
        if (ambiguous_names := self._ambiguous_names(outputs)) not in self._parsed_cache:
            self._parsed_cache[ambiguous_names] = self._parse(ambiguous_names)
        return self._parsed_cache[ambiguous_names]

    def parsed_as_stated(self, outputs: Collection[str] = ()) -> ParsedFormulation:
        """Return the trees as they are stated: bound to no context, and with no `constraint_expressions`."""
        self.parsed(outputs)  # This fills the cache.
        return self.stated_cache[self._ambiguous_names(outputs)]

    @cached_property
    def has_contexts(self) -> bool:
        """Return whether a search must choose a context for each evaluation."""
        parsed = self.parsed_as_stated()
        return bool(self.context_space or parsed.probabilities or parsed.statistics)

    @property
    def is_noisy(self) -> bool:
        return bool(self.noisy)

    @property
    def is_seeded(self) -> bool:
        """Return whether the seed decides the noise, so that designs can share random numbers."""
        return self.noisy == SEEDED

    @cached_property
    def is_stochastic(self) -> bool:
        """Return whether a design is judged by replications. A `chance` alone is found on a surrogate."""
        return self.is_noisy or bool(self.parsed_as_stated().statistics)

    @cached_property
    def drawn_names(self) -> set[str]:
        """Return the names of the variables that have a tolerance, and of the uncertain inputs."""
        variables = self.design_space.variables
        return {*self.context_space.uncertain, *(name for name in variables if variables[name].distribution)}

    def in_context(self, context: Mapping[str, VariableValue]) -> "Formulation":
        """Return the formulation for one evaluation in a context, which takes the design as it was built."""
        inputs = {name: context[name] for name in self.context_space.input_names if name in context}
        if not inputs:
            return self
        if (key := tuple(inputs.items())) not in self._context_cache:
            if len(self._context_cache) > MAX_CACHED_CONTEXTS:
                self._context_cache.clear()
            self._context_cache[key] = replace(self, context_inputs=inputs)
        return self._context_cache[key]

    def over_scenarios(self, active_scenarios: Iterable[int] | None = None) -> "Formulation":
        """Return the worst-case formulation for a design's evaluations in these scenarios, or in all."""
        if not self.has_contexts:
            return self
        if active_scenarios is None:
            active_scenarios = range(self.context_space.n_scenarios)
        return replace(self, active_scenarios=tuple(sorted(active_scenarios)), output_sizes={})

    def with_uncertain_values(self, inputs: ContextInputs) -> "Formulation":
        """Return `over_scenarios()`, with these values of the uncertain inputs in place of their means."""
        if not inputs:
            return self.over_scenarios()
        uncertain = {
            name: uncertain_input.centred_at(float(inputs[name]))
            for name, uncertain_input in self.context_space.uncertain.items()
        }
        return replace(self, context_space=replace(self.context_space, uncertain=uncertain)).over_scenarios()

    def expression_trees(self) -> list[FormulaNode]:
        """Return the tree of every objective, named formula and constraint, as it is stated."""
        parsed = self.parsed_as_stated()
        return [
            *parsed.objectives,
            *parsed.formulas.values(),
            *(constraint.condition for constraint in parsed.constraints),
        ]

    def referenced_variables(self) -> set[tuple[str, str | None]]:
        """Return (name, column) for each variable and each input of a context that any formula names."""
        return {leaf for tree in self.expression_trees() for leaf in tree.leaf_values(VARIABLE)}

    def first_missing_output(self, outputs: NamedOutputs) -> str | None:
        """Return the name of the first required output that is absent or NaN, or None if all have values."""
        required_outputs = self.parsed(outputs).required_outputs
        return next((name for name in required_outputs if not has_value(outputs, name)), None)

    @cached_property
    def max_output_lengths(self) -> dict[str, int]:
        """Return the greatest length of each vector that `record_output_lengths` has been shown."""
        return {}

    def record_output_lengths(self, outputs: NamedOutputs) -> None:
        for name, value in outputs.items():
            if isinstance(value, np.ndarray) and len(value) > self.max_output_lengths.get(name, 1):
                self.max_output_lengths[name] = len(value)

    def find_length_error(self, x: Sequence[VariableValue], outputs: NamedOutputs) -> str | None:
        """Return a message if an output has the wrong length, and otherwise None.

        A vector that was cut short to one element would silently be broadcast against a curve. So an output
        that has been longer before is stretched, and is refused if the formulas then fail.
        """
        for name, size in self.output_sizes.items():
            if name in outputs and (count := np.size(outputs[name])) != size:
                return f"{name} has {format_count(count, 'element')}, and its `size` is {size}"
        shortened = [
            name for name in self.max_output_lengths if name in outputs and np.size(outputs[name]) == 1
        ]
        if not shortened or self.first_missing_output(outputs):
            return None
        # Two lengths are tried, since one may fit by coincidence.
        for length in (2, 3):
            stretched = {**outputs, **{name: np.resize(outputs[name], length) for name in shortened}}
            try:
                self.objectives_at(x, EvaluationOutcome(results=stretched))
                self.constraint_values(x, stretched)
            except FieldError:
                name = shortened[0]
                return f"{name} has 1 element, and other evaluations gave {self.max_output_lengths[name]}"
        return None

    def formula_evaluator(
        self, x: Sequence[VariableValue], outputs: NamedOutputs, *, is_lenient: bool = False
    ) -> FormulaInterpreter:
        """Return an interpreter for one evaluation. Its values have one row."""
        variable_value = self.design_space.exact_variable_lookup([x])

        def leaf(node: FormulaNode) -> Array:
            if node.op == SIMULATOR_OUTPUT:
                return np.reshape(outputs[node.value], (1, -1))
            return variable_value(node)

        return FormulaInterpreter(leaf, is_lenient=is_lenient)

    def objectives_at(self, x: Sequence[VariableValue], outcome: HasOutputs) -> list[float]:
        """Return the objectives in the user's signs, with NaN for any that lacks an output."""
        nodes = self.parsed(outcome.results).objectives
        values = [
            self._evaluate_objective(node, objective.location, x, outcome.results)
            for objective, node in zip(self.objectives, nodes, strict=True)
        ]
        return values or [outcome.objective]

    def first_objective_at(self, x: Sequence[VariableValue], outcome: HasOutputs) -> float:
        """Return the first objective in the user's sign.

        With several objectives it is NaN unless all are finite, since such an evaluation has no place on a
        Pareto front.
        """
        values = self.objectives_at(x, outcome)
        return values[0] if not self.further_objectives or all(map(math.isfinite, values)) else math.nan

    def minimised_objectives(self, x: Sequence[VariableValue], outcome: HasOutputs) -> Vector:
        signs = [objective.sign for objective in self.objectives] or [self.sign]
        return np.multiply(self.objectives_at(x, outcome), signs)

    def constraint_values(
        self, x: Sequence[VariableValue], outputs: NamedOutputs, *, relative: bool = False
    ) -> list[Array]:
        """Return a vector g ≤ 0 for each of the `constraint_expressions`.

        The values are in their outputs' own units, or if `relative` they are fractions of their thresholds.
        """
        if not (expressions := self.parsed(outputs).constraint_expressions):
            return []
        evaluate, values = self.formula_evaluator(x, outputs), []
        for index, node, scale in expressions:
            with errors_at("subject_to", index):
                values.append(evaluate(node)[0] / (evaluate(scale)[0] if relative else 1.0))
        return values

    def all_constraint_values(self, x: Sequence[VariableValue], outcome: HasOutputs) -> list[Array]:
        """Return vectors of relative constraint values, also for the condition within each `chance`.

        The first vector has the positional constraints, which are not scaled.
        """
        evaluate = self.formula_evaluator(x, outcome.results, is_lenient=True)
        rows = [np.array(outcome.constraints), *self.constraint_values(x, outcome.results, relative=True)]
        for probability in self.parsed(outcome.results).probabilities:
            for node, difference in smooth_constraint_values(probability.constraint, self.equality_tolerance):
                rows.append(evaluate(node)[0] / evaluate(self._constraint_scale(difference))[0])
        return rows

    def max_violation(self, x: Sequence[VariableValue], outcome: HasOutputs) -> float:
        """Return the largest violation in its own unit, as users are shown it. NaN counts as infinite."""
        values = np.concatenate([[0.0], outcome.constraints, *self.constraint_values(x, outcome.results)])
        return float(np.nan_to_num(values.max(), nan=math.inf, posinf=math.inf))

    def search_values(
        self, x: Sequence[VariableValue], outcome: HasOutputs, lengths: list[int] | None = None
    ) -> SearchValues:
        """Return the objective and the relative constraint values, as the search sees them.

        A simulator's vectors may vary in length, but the search's constraints cannot. So each is condensed to
        its entry in `lengths`. An empty list is filled in place with the lengths of this evaluation.
        """
        if self.first_missing_output(outcome.results) or self.find_length_error(x, outcome.results):
            return FAILED_SEARCH_VALUES
        f = self.sign * self.first_objective_at(x, outcome)
        constraint_values = self.constraint_values(x, outcome.results, relative=True)
        if lengths is not None:
            if not lengths:
                lengths.extend(map(len, constraint_values))
            constraint_values = list(map(condense_constraints, constraint_values, lengths))
        return f, (*outcome.constraints, *_flatten(constraint_values)), ()

    def is_computable(self, x: Sequence[VariableValue], outcome: HasOutputs) -> bool:
        """Return whether the objective and the constraints can be computed for an evaluation."""
        try:
            return self.search_values(x, outcome)[0] < math.inf
        except FieldError:
            return False

    def encode(self, x: Sequence[VariableValue]) -> Vector | None:
        """Return a design's point with its inactive variables reset, or None if it is not in the space."""
        if (point := self.design_space.encode(x)) is None:
            return None
        reset_point: Vector = self.conditions.reset_inactive(point[None])[0]
        return reset_point + 0.0  # Adding 0.0 turns -0.0 into 0.0.

    def mask_inactive_values(self, x: Sequence[VariableValue]) -> list[VariableValue | None]:
        """Return the values with None for each inactive one."""
        if not self.conditions or (point := self.design_space.encode(x)) is None:
            return list(x)
        inactive = self.conditions.inactive_mask(point[None])[0]
        return [None if is_inactive else value for value, is_inactive in zip(x, inactive, strict=True)]

    def masked_design(self, x: Sequence[VariableValue]) -> Design:
        """Return the design as users see it, with None for each inactive element or whole vector."""
        design = self.design_space.unflatten(self.mask_inactive_values(x))
        return {
            name: None if isinstance(value, list) and set(value) == {None} else value
            for name, value in design.items()
        }

    def fill_inactive_values(self, design: Design) -> DesignValues:
        """Return a design's flat values with the start in place of each None. This undoes `masked_design`."""
        start = self.design_space.start
        complete_design = {name: start[name] if design.get(name) is None else design[name] for name in start}
        pairs = zip(self.design_space.flatten(complete_design), self.design_space.flatten(start), strict=True)
        return tuple(start_value if value is None else value for value, start_value in pairs)

    def ranking_value(self, x: Sequence[VariableValue], outcome: HasOutputs) -> Value:
        """Return the value by which evaluations are ranked, in the search and elsewhere. Lower is better."""
        try:
            return make_value(*self.search_values(x, outcome), EQUALITY_TOLERANCE)
        except FieldError:
            return make_value(*FAILED_SEARCH_VALUES, EQUALITY_TOLERANCE)

    def with_derived_outputs(self, x: Sequence[VariableValue], outputs: NamedOutputs) -> dict[str, Any]:
        """Return the outputs, and the value of each named formula that can be computed from them."""
        all_outputs: dict[str, Any] = dict(outputs)
        evaluate = self.formula_evaluator(x, outputs)
        for name, node in self.parsed(outputs).formulas.items():
            with suppress(FormulaError, KeyError):
                (row,) = evaluate(node)
                if len(row) and not node.is_complex:
                    all_outputs[name] = row.tolist()[0] if len(row) == 1 else row
        return all_outputs

    def check_formulas(self, x: Sequence[VariableValue], outputs: NamedOutputs | None = None) -> None:
        """Evaluate every formula to find its mistakes, or without its outputs the parts that need none."""
        outputs = outputs or {}
        if self.is_noisy:
            self._refuse_outputs_beside_statistics(self.parsed_as_stated(outputs))
        parsed, evaluate = self.parsed(outputs), self.formula_evaluator(x, outputs)
        trees = [
            *parsed.located_formulas(),
            *parsed.located_constraints(),
            *((term.location, term.constraint.condition) for term in parsed.probabilities),
            *parsed.located_objectives(self.objectives),
        ]
        for location, tree in trees:
            with errors_at(*location), suppress(UndefinedAtDesignError):
                self._refuse_statistics_of_one_number(tree, evaluate, outputs)
                self.conditions.refuse_reductions_over_inactive_elements(tree)
                if not all(has_value(outputs, name) for name in tree.leaf_values(SIMULATOR_OUTPUT)):
                    evaluate.evaluate_all(_output_free_subtrees(tree))
                elif location[0] in ("minimize", "maximize"):
                    _scalar_objective(evaluate(tree), tree)
                else:
                    evaluate(tree)

    def _refuse_outputs_beside_statistics(self, stated: ParsedFormulation) -> None:
        trees = stated.located_formulas() + stated.located_objectives(self.objectives)
        for location, tree in trees + stated.located_constraints():
            with errors_at(*location):
                refuse_outputs_beside_statistics(tree, is_condition=location[0] == "subject_to")

    def _refuse_statistics_of_one_number(
        self, tree: FormulaNode, evaluate: FormulaInterpreter, outputs: NamedOutputs
    ) -> None:
        """Refuse `std` and the like of one random number. They range over a vector's elements alone."""
        if not (self.is_noisy or self.drawn_names):
            return
        # Under noise alone, the mean of one number is its expectation all the same.
        ops = ("std", "median", "mean") if self.drawn_names else ("std", "median")
        for node in tree.walk():
            if node.op in ops and self._is_one_random_number(node.args[0], evaluate, outputs):
                raise FormulaError(
                    f"{node.text or node.op} ranges over the elements of a vector, and this is one number. "
                    "Over replications and tolerances, use `expected`, `sd` or `quantile`"
                )

    def _is_one_random_number(
        self, node: FormulaNode, evaluate: FormulaInterpreter, outputs: NamedOutputs
    ) -> bool:
        names = list(node.leaf_values(SIMULATOR_OUTPUT))
        is_random = names or any(name in self.drawn_names for name, _ in node.leaf_values(VARIABLE))
        if not is_random or node.is_ragged or not all(has_value(outputs, name) for name in names):
            return False
        # An output that is a vector of one element may well have more in the next evaluation.
        if any(np.shape(outputs[name]) == (1,) for name in names):
            return False
        try:
            return bool(evaluate(node).shape[1] == 1)
        except UndefinedValueError:
            return False

    def _evaluate_objective(
        self, node: FormulaNode, location: KeyPath, x: Sequence[VariableValue], outputs: NamedOutputs
    ) -> float:
        # The commonest objective is one scalar output, which needs no interpreter.
        if node.op == SIMULATOR_OUTPUT and isinstance(value := outputs.get(node.value, math.nan), float):
            return value
        if not all(has_value(outputs, name) for name in node.leaf_values(SIMULATOR_OUTPUT)):
            return math.nan
        with errors_at(*location):
            return _scalar_objective(self.formula_evaluator(x, outputs)(node), node)

    @cached_property
    def _parsed_cache(self) -> dict[frozenset[str], ParsedFormulation]:
        return {}

    @cached_property
    def _context_cache(self) -> dict[tuple[Any, ...], "Formulation"]:
        return {}

    def _ambiguous_names(self, outputs: Collection[str]) -> frozenset[str]:
        """Return the names of those outputs that change how a formula is read.

        Only an evaluation shows whether a function's `mass-kg` is one output or a difference, or whether `pi`
        is an output or the constant.
        """
        if self.active_scenarios is not None:
            outputs = {self.context_space.split_output_name(name)[0] for name in outputs}
        ambiguous_names = (name for name in outputs if not name.isidentifier() or name in BUILT_IN_CONSTANTS)
        return frozenset(ambiguous_names if self.allows_undeclared_outputs else ())

    def _condition_scope(self) -> FormulaScope:
        """Return the scope of a `when` condition, which knows no contexts and no undeclared outputs."""
        return FormulaScope(
            self.design_space.listed_values(),
            self.data,
            self.formulas,
            dict.fromkeys(self.declared_outputs),
            is_strict=self.is_strict,
            row_locations=self.row_locations,
        )

    def _full_scope(self, extra_outputs: Collection[str]) -> FormulaScope:
        """Return the scope of the objectives, the constraints and the named formulas."""
        aggregates = []
        if self.context_space.scenarios:
            aggregates.append(EACH_SCENARIO)
        if self.is_noisy or self.drawn_names:
            aggregates += STATISTIC_OPS
        return replace(
            self._condition_scope(),
            variables=self.design_space.listed_values() | self.context_space.listed_values(),
            outputs=dict.fromkeys([*self.declared_outputs, *sorted(extra_outputs)]),
            allows_unknown_outputs=self.allows_undeclared_outputs,
            available_aggregates=aggregates,
        )

    def _constraint_scale(self, difference: FormulaNode) -> FormulaNode:
        """Return the magnitude of a constraint's threshold, or 1 where that is 0 or not finite.

        A threshold that moves with a real variable may pass through 0, so it is taken at the start.
        """
        design_space = self.design_space
        magnitude = FormulaNode("abs", FormulaNode("+", constant(0.0), *output_free_terms(difference)))
        is_nonzero = FormulaNode(">", magnitude, constant(MIN_CONSTRAINT_SCALE))
        is_finite = FormulaNode("<", magnitude, constant(math.inf))
        scale = FormulaNode("where", FormulaNode("and", is_nonzero, is_finite), magnitude, constant(1.0))
        names = (name for name, _ in scale.leaf_values(VARIABLE))
        if scale.depends_on_variables and all(map(design_space.is_discrete, names)):
            return scale
        start = design_space.decode(design_space.space.start)
        return constant(self.formula_evaluator(start, {}, is_lenient=True)(scale))

    def _parse(self, ambiguous_names: frozenset[str]) -> ParsedFormulation:
        """Parse the formulas, bind them to the context or scenarios, and add the constraint expressions."""
        if ambiguous_names not in self.stated_cache:
            self.stated_cache[ambiguous_names] = parse_formulation(
                self._full_scope(ambiguous_names), self.objectives, self.subject_to, self.equality_tolerance
            )
        parsed = self.stated_cache[ambiguous_names]
        if self.active_scenarios is not None:
            with errors_at("scenarios"):
                parsed = bind_to_scenarios(parsed, self.objectives, self.context_space, self.active_scenarios)
        elif self.context_space or parsed.probabilities or parsed.statistics:
            parsed = bind_to_context(parsed, self.context_space, self.context_inputs)
        expressions = []
        for index, constraint in enumerate(parsed.constraints):
            if constraint.is_a_priori:
                continue
            with errors_at("subject_to", index):
                for node, difference in smooth_constraint_values(constraint, self.equality_tolerance):
                    expressions.append(ConstraintExpression(index, node, self._constraint_scale(difference)))
        return parsed._replace(constraint_expressions=expressions)


def _output_free_subtrees(node: FormulaNode) -> list[FormulaNode]:
    """Return the largest subtrees that name no output."""
    if not node.depends_on_outputs:
        return [node]
    return [subtree for arg in node.args for subtree in _output_free_subtrees(arg)]


def _scalar_objective(value: Array, node: FormulaNode) -> float:
    """Return an objective's value as a float, and refuse a vector or a label."""
    if value.shape[1] > 1 or value.dtype == object:
        defect = "is text" if value.dtype == object else f"has {value.shape[1]} elements"
        raise FormulaError(
            f"{node.text or 'it'} {defect}, and an objective is one number; use sum, mean or max"
        )
    return float(value[0, 0])


def _flatten(parts: list[Array]) -> Numbers:
    return tuple(np.concatenate(parts).tolist()) if parts else ()

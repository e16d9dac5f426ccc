"""Calls that no search has chosen: over the space, along one variable, or of one design as it is built."""

from collections.abc import Callable, Hashable, Sequence
from itertools import count as counting
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.problem.designs import Values
from asem_cli.problem.filling import filling
from asem_cli.problem.places import Places
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.running.driver import lowest_free
from asem_cli.running.recorder import Recorder
from asem_cli.running.worker import Answer, Call, Evaluate, call_seed
from asem_cli.store.entry import SAMPLE, Entry, key_of
from asem_cli.store.journal import Journal


class Wanted(NamedTuple):
    x: Values
    setting: Inputs

    @property
    def key(self) -> Hashable:
        return key_of(self.x, self.setting)


def over_the_space(problem: UserProblem, count: int, made: Sequence[Entry]) -> list[Wanted]:
    """None of them has been made. Each design gets one scenario, and all come up alike."""
    designs, settings, space = problem.goal.designs, problem.goal.settings, problem.space
    _refuse_unbounded(problem, np.flatnonzero(~space.bounded).tolist())
    taken = {each.key for each in made}
    points = filling(space, problem.question(), 4 * (count + len(made)), problem.definition.seed)
    rng, found = np.random.default_rng(problem.definition.seed), list[Wanted]()
    rounds = (rng.permutation(settings.count).tolist() for _ in counting())
    for point, scenario in zip(points, (each for order in rounds for each in order), strict=False):
        wanted = Wanted(designs.values(point), settings.inputs(scenario))
        if wanted.key not in taken and len(found) < count:
            taken.add(wanted.key)
            found.append(wanted)
    return found


def along(problem: UserProblem, label: str, count: int, best: Values, scenario: int) -> list[Wanted]:
    """From one bound to the other. Those that would break a rule are left out."""
    designs, space, question = problem.goal.designs, problem.space, problem.question()
    if label not in designs.labels:
        raise InputError(f"--along {label}: {unknown('variable', label, designs.labels)}")
    index = designs.labels.index(label)
    _refuse_unbounded(problem, [index] * (not space.bounded[index]))
    count = int(designs.count_values(index)) if space.unordered[index] else count
    spaced = np.geomspace if index in question.logarithmic else np.linspace
    coordinates = spaced(space.lower[index], space.upper[index], count)
    points = np.tile(_point(problem, best), (count, 1))
    points[:, index] = np.rint(coordinates) if space.integer[index] else coordinates
    points = question.held(points)
    kept = dict.fromkeys(map(designs.values, points[question.keeps_rules(points)]))
    return [Wanted(each, problem.goal.settings.inputs(scenario)) for each in kept]


def as_built(problem: UserProblem, count: int, best: Values) -> list[Wanted]:
    """Each draw in every scenario. The draws are independent, so that a binomial interval holds."""
    places, settings = Places(problem.goal, problem.question().meanings), problem.goal.settings
    if not places.count_draws:
        raise InputError("--draws needs a variable with a `tolerance`, or an `uncertain` input")
    draws = np.random.default_rng(problem.definition.seed).normal(size=(count, places.count_draws))
    point, truth = _point(problem, best), len(settings.levels) - 1
    return [
        Wanted(best, places.inputs(point, Context(scenario, truth, draw)))
        for draw in draws
        for scenario in range(settings.count)
    ]


def _point(problem: UserProblem, best: Values) -> np.ndarray:
    point = problem.goal.locate(best)
    if point is None or not problem.question().keeps_rules(point[None])[0]:
        raise InputError("today's variables and rules do not allow the best design; run `asem solve` again")
    return point


def _refuse_unbounded(problem: UserProblem, indices: list[int]) -> None:
    designs = problem.goal.designs
    for name, place in designs.places.items():
        if any(place.start <= each < place.stop for each in indices):
            raise problem.document.error(("variables", name), "it needs both `bounds` to be sampled")


class Sampler:
    """What the driver asks and tells. A call that is stored is not made again."""

    def __init__(
        self, problem: UserProblem, journal: Journal, wanted: list[Wanted], evaluate: Evaluate
    ) -> None:
        self._problem, self._journal, self._wanted = problem, journal, wanted
        self._recorder = Recorder(problem, journal, [], evaluate)
        self.on_call: Callable[[], None] = lambda: None
        self._waiting, self._workers = self._missing(), set[int]()
        self.count_new, self.jobs = len(self._waiting), 1

    @property
    def entries(self) -> list[Entry]:
        """One for each wanted call, once all are made."""
        made = self._made()
        return [made[each.key] for each in self._wanted]

    def ask(self) -> Call | None:
        if not self._workers and not self._waiting:
            self._recorder.end()
        if not self._workers and (self._recorder.has_unexplained_changes or not self._waiting):
            self._recorder.settle()
            self._waiting = self._missing()
        if self._recorder.has_unexplained_changes or not self._waiting:
            return None
        definition, (x, setting) = self._problem.definition, self._waiting.pop()
        self._workers.add(worker := lowest_free(self._workers))
        seed = call_seed(definition.noisy, SAMPLE, definition.seed, x, setting)
        return self._recorder.prepared(Call(definition.designs.design(x), seed, worker, setting=setting))

    def tell(self, call: Call, answer: Answer) -> None:
        self._recorder.record(call, answer, search=SAMPLE, jobs=self.jobs)
        self._workers.remove(call.worker)
        self.on_call()

    def close(self) -> None:
        self._recorder.close()

    def _made(self) -> dict[object, Entry]:
        return {each.key: each for each in self._journal.entries if not each.withdrawn}

    def _missing(self) -> list[Wanted]:
        made = self._made()
        return [each for each in reversed(self._wanted) if each.key not in made]

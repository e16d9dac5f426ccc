"""A constant that becomes a variable or an input. Its `was` says which value the stored calls had."""

from typing import Any

from asem_cli.problem.designs import Designs
from asem_cli.problem.settings import Settings
from asem_cli.problem.user import UserProblem
from asem_cli.store.entry import Entry
from asem_cli.store.manifest import NAMES, part


class NewVariables:
    def __init__(self, old: dict[str, Any], entries: list[Entry], problem: UserProblem) -> None:
        self._designs, variables = problem.goal.designs, problem.definition.variables
        stored = list(part(old, "model").get(NAMES) or [])
        # A program that reads its values by position needs the others in their old order.
        only_adds = [name for name in variables if name in stored] == stored
        self._variables = [name for name in variables if name not in stored] if only_adds else []
        self._earlier = Designs({name: each for name, each in variables.items() if name in stored})
        settings = problem.definition.settings
        had = Settings.from_stored(part(part(part(old, "shown"), "goal"), "settings")).names
        self._inputs = {
            name: value
            for name, value in settings.earlier(problem.definition.was).items()
            if name not in had or any(name not in each.setting for each in entries)
        }
        self.names = [*self._variables, *self._inputs]
        inputs = (name for name in settings.names if name not in (*had, *self._inputs))
        # How to write each `was` that is lacking. A title follows from the other inputs, so it comes last.
        self.unstated = {name: "`was`" for name in self._variables if variables[name].was is None} | {
            name: f"`was: {{{name}: ...}}`" for name in sorted(inputs, key=settings.titles.__contains__)
        }
        self.are_stated = only_adds and bool(self.names) and not self.unstated

    @property
    def reason(self) -> str:
        kinds = {"a variable": self._variables, "an input": self._inputs}
        return " and ".join(f"{', '.join(names)} became {kind}" for kind, names in kinds.items() if names)

    def widened(self, entry: Entry) -> Entry:
        """One that is whole already stays, since a crash may come between the journal and the manifest."""
        x = entry.x
        if len(x) == len(self._earlier.slots):
            added = {name: self._designs.variables[name].earlier_value for name in self._variables}
            x = self._designs.flatten(self._earlier.design(x) | added)
        return entry.model_copy(update={"x": x, "setting": self._inputs | entry.setting})

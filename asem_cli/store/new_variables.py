"""A constant that becomes a variable. Its `was` says which value the stored calls had."""

from typing import Any

from asem_cli.problem.designs import Designs, Values
from asem_cli.problem.user import UserProblem
from asem_cli.store.manifest import NAMES, part


class NewVariables:
    def __init__(self, old: dict[str, Any], problem: UserProblem) -> None:
        self._designs, variables = problem.goal.designs, problem.definition.variables
        stored = list(part(old, "model").get(NAMES) or [])
        # A program that reads its values by position needs the others in their old order.
        only_adds = [name for name in variables if name in stored] == stored
        self.names = [name for name in variables if name not in stored] if only_adds else []
        self.unstated = [name for name in self.names if variables[name].was is None]
        self._earlier = Designs({name: each for name, each in variables.items() if name in stored})

    @property
    def are_stated(self) -> bool:
        return bool(self.names) and not self.unstated

    def widened(self, x: Values) -> Values:
        """One that is whole already stays, since a crash may come between the journal and the manifest."""
        if len(x) != len(self._earlier.slots):
            return x
        added = {name: self._designs.variables[name].earlier_value for name in self.names}
        return self._designs.flatten(self._earlier.design(x) | added)

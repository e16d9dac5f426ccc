"""Noticing that a load case has dropped out of a vector at the best design, and its constraint with it."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from asem_cli.files.text import counted
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.user import UserProblem
from asem_cli.store.entry import Entry

# Load cases are few, and most designs have them all. A simulator's own time steps are neither.
MOST_LOAD_CASES, SHARE_WITH_ALL_CASES, FEWEST_LENGTHS_OF_A_CURVE = 10, 0.25, 4


def short_vectors(problem: UserProblem, entries: Sequence[Entry], designs: list[Values]) -> Iterator[str]:
    """Describe each vector with no `size` that is shorter at one of these designs than at others."""
    goal, readers = problem.goal, problem.definition.results
    worked = [each for each in entries if not each.cause] if goal.longest else []
    at_best = [each for each in worked if each.x in designs]
    for name in goal.stated(at_best[0].results).needs if at_best else ():
        if name not in goal.longest or (name in readers and readers[name].size):
            continue
        for entry in (each for each in at_best if name in each.results):
            # A vector's length may follow the scenario or the mesh.
            alike = [each for each in worked if each.setting == entry.setting and name in each.results]
            count, lengths = np.size(entry.results[name]), [np.size(each.results[name]) for each in alike]
            if count < max(lengths) and not (_is_curve(goal, name, lengths) or _counts_parts(alike, lengths)):
                yield (
                    f"{name} has {counted(count, 'element')} at this design, and up to {max(lengths)} "
                    f"at others. Under `results`, give it `size: {max(lengths)}` if it must have "
                    "them all, or else `size: any`."
                )
                break


def _is_curve(goal: Goal, name: str, lengths: list[int]) -> bool:
    nodes = (node for tree in goal.trees() for node in tree.walk())
    if any(node.op in ("interp", "trapezoid") and name in node.leaves(RESULT) for node in nodes):
        return True
    counts, longest = Counter(lengths), max(lengths)
    is_rarely_longest = counts[longest] < SHARE_WITH_ALL_CASES * len(lengths)
    return longest > MOST_LOAD_CASES and len(counts) >= FEWEST_LENGTHS_OF_A_CURVE and is_rarely_longest


def _counts_parts(entries: list[Entry], lengths: list[int]) -> bool:
    """Say whether an integer variable is the length, as with an element for each of n parts."""
    columns = zip(*(each.x for each in entries), strict=True)
    return any(type(column[0]) is int and list(column) == lengths for column in columns)

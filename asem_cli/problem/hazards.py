"""What makes a private copy of the problem's folder unsafe or slow, which shows before any evaluation."""

from asem_cli.engine.core.errors import InputError
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.sources import name_from, normal

LARGE_COPY_BYTES = 100_000_000


def refuse_paths_to_originals(problem: UserProblem) -> None:
    """Through such a path, evaluations would share their files and overwrite the user's own."""
    folder, definition = problem.folder, problem.definition
    made = (normal(folder / name) for name in (*definition.templates, *definition.result_files()))
    originals = {
        each for path in (*made, folder) for each in (path, *path.parents) if each.is_relative_to(folder)
    }
    for path, source in problem.reach.absolute.items() if problem.layout else ():
        if source and path in originals:
            raise InputError(
                f"{name_from(folder, source)} names {path}, which is your original and not the evaluation's "
                "copy. Make that path relative"
            )


def remarks(problem: UserProblem) -> list[str]:
    """List what the user may like to know, and what cannot make the result wrong."""
    found = []
    if problem.layout and (size := problem.layout.copied_bytes) > LARGE_COPY_BYTES:
        found.append(
            f"Each call copies {size // 10**6:,} MB. List large inputs that are only read under `links`."
        )
    nodes = (node for tree in problem.goal.trees() for node in tree.walk() if node.op == "present")
    for mask in {node.args[1].key: node.args[1].value for node in nodes}.values():
        found.append(
            f"The measured data lack {int((mask == 0).sum())} of {mask.size} points, which are left out."
        )
    return found

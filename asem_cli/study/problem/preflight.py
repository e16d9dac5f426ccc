"""This module finds what is unsafe, slow or surprising in a problem before any evaluation is made."""

from asem_cli.engine.core.errors import InputError
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.simulator.source_files import normalise_path, relative_name

LARGE_COPY_BYTES = 100_000_000


def refuse_paths_to_originals(problem: UserProblem) -> None:
    """Refuse an absolute path to a deck, an output file or a folder of them, if evaluations run in copies.

    Through such a path, evaluations would share their files and overwrite the user's own.
    """
    if not problem.workspace_layout:
        return
    folder, definition = problem.folder, problem.definition
    generated_names = (*definition.templates, *definition.output_files())
    generated_paths = (normalise_path(folder / name) for name in generated_names)
    originals = {
        ancestor
        for path in (*generated_paths, folder)
        for ancestor in (path, *path.parents)
        if ancestor.is_relative_to(folder)
    }
    for path, source in problem.reachable_files.absolute_references.items():
        if source and path in originals:
            raise InputError(
                f"{relative_name(folder, source)} names {path}, which is your original and not the "
                "evaluation's copy. Make that path relative"
            )


def preflight_notices(problem: UserProblem) -> list[str]:
    """Return notices of what the user may like to know, though it cannot make the result wrong."""
    notices = []
    if problem.workspace_layout and (size := problem.workspace_layout.copied_bytes) > LARGE_COPY_BYTES:
        notices.append(
            f"Each evaluation copies {size // 10**6:,} MB. List large read-only inputs under `links`."
        )
    nodes = (node for tree in problem.formulation.expression_trees() for node in tree.walk())
    masks = {node.args[1].digest: node.args[1].value for node in nodes if node.op == "present"}
    for mask in masks.values():
        notices.append(
            f"The measured data lack {int((mask == 0).sum())} of {mask.size} points, which are left out."
        )
    return notices

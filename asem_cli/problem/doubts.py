"""What is allowed in a problem, but is more likely a slip than what the user meant."""

import re
from collections.abc import Iterator

from asem_cli.files.text import spell
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.shell import find_doubtful
from asem_cli.simulator.sources import name_from, normal

LARGE_COPY_BYTES = 100_000_000


def doubts(problem: UserProblem) -> list[str]:
    decks = [warning for deck in problem.decks.values() for warning in deck.warnings]
    return [*_of_variables(problem), *_of_command(problem), *decks, *_of_layout(problem), *_of_data(problem)]


def _of_variables(problem: UserProblem) -> Iterator[str]:
    document = problem.document
    for name, variable in problem.definition.variables.items():
        values = variable.listed
        if len(values) == 2 and {each.lower() for each in variable.labels()} == {"true", "false"}:
            cause = (
                "the model gets these values as text, and Python takes both for true; write `type: boolean`"
            )
            yield str(document.error(("variables", name), cause))
        key = "values" if variable.values else "choices"
        for written, value in zip(document.data["variables"][name].get(key) or [], values, strict=False):
            # In a catalogue of sizes, 0.10 is surely a number. Among labels it may be a version.
            is_code = key == "choices" or re.match(r"0\d", str(written))
            if isinstance(written, str) and is_code and written != spell(value):
                cause = (
                    f"the model gets {written} as the number {value}; to keep it as text, quote it: "
                    f"'{written}'"
                )
                yield str(document.error(("variables", name), cause))
                break


def _of_command(problem: UserProblem) -> Iterator[str]:
    definition = problem.definition
    if not isinstance(definition.command, str) or definition.shell:
        return
    if word := find_doubtful(definition.arguments().blanked(definition.command)):
        cause = f"{word} reaches the program as a plain argument; for a shell to read it, add `shell: true`"
        yield str(problem.document.error(("command",), cause))


def _of_layout(problem: UserProblem) -> Iterator[str]:
    layout, folder, definition = problem.layout, problem.folder, problem.definition
    if layout is None:
        return
    if layout.copied_bytes > LARGE_COPY_BYTES:
        size = layout.copied_bytes // 10**6
        yield f"Each call copies {size:,} MB. List large inputs that are only read under `links`."
    for path in sorted(problem.reach.too_large):
        if not any(
            map(path.is_relative_to, (normal(folder / each) for each in definition.files + definition.links))
        ):
            name = name_from(folder, path)
            yield (
                f"{name} is large, so calls find it empty. If they read it, list it under `files` or `links`."
            )
    own = {folder, *(normal(folder / name) for name in (*definition.templates, *definition.result_files()))}
    for path, source in problem.reach.absolute.items():
        if source and path in own:
            yield (
                f"{name_from(folder, source)} names {path}, "
                "which is your original and not the call's copy. "
                "Make that path relative."
            )


def _of_data(problem: UserProblem) -> Iterator[str]:
    trees = problem.goal.trees()
    masks = {
        node.args[1].key: node.args[1].value for tree in trees for node in tree.walk() if node.op == "present"
    }
    for mask in masks.values():
        yield f"The data lack {int((mask == 0).sum())} of {mask.size} points, which are left out."

"""This module holds the keys under which a manifest stores a problem's definition.

A key is made only of the problem file's own keys and the user's names, never of a class's name or a message's
words. Stored folders hold these keys, so they must not change. The functions that describe them may.
"""

# In the section `model`, this prefix sets the simulator's settings apart from the names of its files.
SETTING_KEY_PREFIX = "@"
VARIABLE_NAMES_KEY = "@variables"
COMMAND_SECRETS_KEY = "@command.secrets"
OUTPUT_KEY_PREFIX, SIZE_KEY_PREFIX, DATA_KEY_PREFIX = "@results.", "@size.", "@data."
# This prefix belongs to the section `search`.
VARIABLE_KEY_PREFIX = "variables."

SIMULATOR_KEY_WORDING = {
    VARIABLE_NAMES_KEY: "the list of variables",
    COMMAND_SECRETS_KEY: "a secret in the command",
}
# The first prefix that matches a key gives its wording.
PREFIX_WORDING = {
    OUTPUT_KEY_PREFIX: "the output {}",
    SIZE_KEY_PREFIX: "the size of `{}`",
    DATA_KEY_PREFIX: "`{}` in `data`",
    SETTING_KEY_PREFIX: "`{}`",
}
SEARCH_KEY_WORDING = {
    "objective": "the objective",
    "objectives": "the list of objectives",
    "constraints": "a constraint",
    "sizes": "the `size` of an output",
}


def cell_key(variable: str, row: object, column: str) -> str:
    """Return the key of a table's cell. A row is known by its first cell."""
    return f"{variable}[{row}].{column}"


def describe_simulator_key(key: str) -> str:
    """Return the words for a key of the sections `model` and `surroundings`. A file is known by its name."""
    if key in SIMULATOR_KEY_WORDING:
        return SIMULATOR_KEY_WORDING[key]
    for prefix, wording in PREFIX_WORDING.items():
        if key.startswith(prefix):
            return wording.format(key.removeprefix(prefix))
    return key


def describe_search_key(key: str) -> str:
    return SEARCH_KEY_WORDING.get(key) or f"`{key.removeprefix(VARIABLE_KEY_PREFIX)}`"

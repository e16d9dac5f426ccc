"""The methods and their parts. It knows no names, files or processes."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# A pickle of an `Optimizer` or a `Result` names the modules of the release that wrote it.
RELEASED_MODULES = {
    "space": "core.space",
    "result": "core.result",
    "paper": "methods",
    "paper.parameters": "moves.nelder_mead.parameters",
    "plus": "methods",
    "plus.parameters": "methods.parameters",
}


def _find(module: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{module}"), name)


for _then, _now in RELEASED_MODULES.items():
    _alias = sys.modules[f"{__name__}.{_then}"] = ModuleType(f"{__name__}.{_then}")
    vars(_alias)["__getattr__"] = partial(_find, _now)

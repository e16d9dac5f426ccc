"""The methods by name."""

from collections.abc import Mapping
from typing import Any

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.engine.core.parameters import Parameters
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters

DEFAULT_METHOD = "asem-plus"
METHODS: dict[str, type[Parameters]] = {"asem": AsemParameters, "asem-plus": PlusParameters}


def method_parameters(method: str, options: Mapping[str, Any]) -> Parameters:
    name = str(method).lower()
    if name not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    return METHODS[name].from_options(options)

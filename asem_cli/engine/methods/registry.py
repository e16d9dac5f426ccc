"""The methods by name."""

from collections.abc import Mapping
from typing import Any

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.parameters import Parameters
from asem_cli.engine.core.search import Search
from asem_cli.engine.methods.front import FrontSearch
from asem_cli.engine.methods.paper import asem
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.methods.plus import asem_plus
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters

DEFAULT_METHOD = "asem-plus"
METHODS: dict[str, type[Parameters]] = {"asem": AsemParameters, "asem-plus": PlusParameters}


def method_parameters(method: str, options: Mapping[str, Any]) -> Parameters:
    name = str(method).lower()
    if name not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    return METHODS[name].from_options(options)


def start_search(gateway: Gateway, parameters: Parameters, seed: int | None) -> Search:
    """Start the method to which `parameters` belong."""
    if isinstance(parameters, AsemParameters):
        # With no reals, nothing holds their padding back, and it may overflow unseen.
        is_all_padding = bool(gateway.space.integer.all())
        return Search(gateway, asem(gateway.space, parameters, gateway.log), mutes_numpy=is_all_padding)
    assert isinstance(parameters, PlusParameters)
    has_front = gateway.question.traits.count_objectives > 1
    method = (
        FrontSearch(gateway, parameters, seed).run() if has_front else asem_plus(gateway, parameters, seed)
    )
    # Models may overflow on a wild objective, and check for that themselves.
    return Search(gateway, method, mutes_numpy=True, has_models=True)

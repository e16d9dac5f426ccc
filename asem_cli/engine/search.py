"""A method joined to a gateway: the ask-and-tell core under every front end."""

from collections.abc import Callable

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.protocol import Method, Value
from asem_cli.engine.result import Status
from asem_cli.engine.space import Vector

Evaluate = Callable[[Vector], tuple[float, tuple[float, ...]]]
RUNNING = Status.RUNNING


class Search:
    """While not `done`, evaluate `gateway.pending` and `tell` the outcome."""

    def __init__(self, gateway: Gateway, method: Method) -> None:
        self.gateway = gateway
        self.done = False
        self._method = method
        if gateway.space.size == 0:
            gateway.admit(gateway.space.start)
        else:
            gateway.admit(next(method))

    def tell(self, f: float, constraints: tuple[float, ...] = ()) -> None:
        gateway = self.gateway
        value: Value | None = gateway.record(f, constraints)
        try:
            while value is not None and gateway.status is RUNNING:
                value = gateway.admit(self._method.send(value))
        except StopIteration as end:
            gateway.stop(end.value)
        self.done = gateway.status is not RUNNING

    def stop(self, status: Status) -> None:
        self.gateway.stop(status)
        self.done = True

    def run(self, evaluate: Evaluate) -> None:
        while not self.done:
            self.tell(*evaluate(self.gateway.pending))

"""A user's function in another process: loaded once there, with random streams of its own."""

import gc
import os
import pickle
import random
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

# A pool that the user keeps open may serve one search after another.
MAX_KEPT = 4
_loaded: dict[str, Callable[..., Any]] = {}


class Resident:
    """Calls what `load` gives. Sent along with each call, it would start from the same state each time."""

    def __init__(self, load: Callable[[], Callable[..., Any]]) -> None:
        self._load, self._token, self._home = load, uuid.uuid4().hex, os.getpid()

    def __call__(self, *arguments: Any) -> Any:
        if os.getpid() == self._home:
            return self._load()(*arguments)
        if self._token not in _loaded:
            for token in list(_loaded)[: 1 - MAX_KEPT]:
                del _loaded[token]
            _loaded[self._token] = self._load()
            part_streams()
        try:
            return _loaded[self._token](*arguments)
        except Exception as error:
            if _survives_pickling(error):
                raise
            raise _Envelope(error) from error


def part_streams() -> None:
    """Seed every generator of this process anew. Each process would else repeat the draws of the others."""
    for each in gc.get_objects():
        # Not isinstance, which would wake every lazy proxy.
        if issubclass(type(each), np.random.BitGenerator):
            with suppress(TypeError, ValueError, NotImplementedError):
                each.state = type(each)().state
        elif type(each) is random.Random:
            each.seed()


class _Envelope(Exception):
    """Unpickles as the exception that it holds, without a call of that one's `__init__`."""

    def __init__(self, error: Exception) -> None:
        super().__init__(*traceback.format_exception_only(error))
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        error = self._error
        contents: list[tuple[Any, Any]] = [(error.args, vars(error)), ((str(error),), {})]
        # By its name the class is surely the caller's own, but one from a script may have none here.
        for content, pickler in product(contents, (pickle, cloudpickle)):
            with suppress(Exception):
                parts = pickler.dumps((type(error), *content))
                if str(_rebuild(parts)) == str(error):
                    return _rebuild, (parts,)
        return RuntimeError, (f"{type(error).__name__}: {error}",)


def _rebuild(parts: bytes) -> Exception:
    kind, arguments, fields = pickle.loads(parts)
    error: Exception = kind.__new__(kind)
    error.args = arguments
    vars(error).update(fields)
    return error


def _survives_pickling(error: Exception) -> bool:
    with suppress(Exception):
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    return False

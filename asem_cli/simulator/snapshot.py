"""The values that a Python callable holds: a partial's arguments, a closure's cells, an object's fields.

They are part of the model, as its source file is. A pickle would not do, since its bytes differ between
processes.
"""

import hashlib
import inspect
import io
import logging
import random
import threading
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np

MAX_DEPTH, MAX_OBJECTS = 12, 200_000
NAMED_LEVELS, MAX_NAMED = 2, 50
PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, np.generic, np.dtype)
# These say nothing of what the model computes, or differ in each process by design.
IRRELEVANT = (
    ModuleType,
    io.IOBase,
    logging.Logger,
    type(threading.Lock()),
    type(threading.RLock()),
    threading.Event,
    random.Random,
)


class Snapshot(NamedTuple):
    # A digest of each value, by its name.
    digests: dict[str, str]
    # The names of values that could not be seen whole.
    unseen: list[str]
    # Its short texts, any of which may name a file.
    strings: set[str]


def snapshot(function: Any) -> Snapshot:
    found = Snapshot({}, [], set())
    for name, value in _flattened(_held(function), NAMED_LEVELS):
        walker = _Walker(found.strings)
        found.digests[name] = walker.digest(value)
        found.unseen.extend([name] if walker.is_blind else [])
    return found


def _flattened(values: Mapping[str, Any], levels: int) -> Iterator[tuple[str, Any]]:
    """Settings and counters often share a dict or an object.

    Named apart, only the counters need be ignored.
    """
    for name, value in values.items():
        is_object = not (isinstance(value, (*IRRELEVANT, *PLAIN, Collection)) or callable(value))
        parts = value if isinstance(value, dict) else _fields(value) if is_object else {}
        if levels and 0 < len(parts) <= MAX_NAMED and all(isinstance(key, str) for key in parts):
            yield f"the type of {name}", type(value)
            yield from ((f"{name}.{key}", each) for key, each in _flattened(parts, levels - 1))
        else:
            yield name, value


def _held(function: Any) -> dict[str, Any]:
    if isinstance(function, partial):
        numbered = {f"argument {number}": each for number, each in enumerate(function.args, 1)}
        return _held(function.func) | numbered | function.keywords
    if inspect.ismethod(function):
        return _held(function.__func__) | _fields(function.__self__)
    if inspect.isfunction(function):
        return _held_by_function(function)
    if inspect.isroutine(function) or inspect.isclass(function):
        return {"name": function.__qualname__}
    return _held(type(function).__call__) | _fields(function)


def _held_by_function(function: Any) -> dict[str, Any]:
    codes = _codes(function.__code__)
    held = {name: function.__globals__.get(name) for code in codes for name in code.co_names}
    held = {name: value for name, value in held.items() if value is not None}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            held[name] = cell.cell_contents
    # Two lambdas of one file differ in these alone.
    constants = {each for code in codes for each in code.co_consts if isinstance(each, str | float)}
    return held | {
        "defaults": (function.__defaults__, function.__kwdefaults__),
        "code": (function.__qualname__, function.__code__.co_firstlineno, constants - {function.__doc__}),
    }


def _codes(code: CodeType) -> list[CodeType]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [code, *(each for nested in inner for each in _codes(nested))]


def _fields(instance: Any) -> dict[str, Any]:
    slots = (name for kind in type(instance).__mro__ for name in getattr(kind, "__slots__", ()))
    fields = {name: getattr(instance, name, None) for name in slots if not name.startswith("__")}
    return fields | dict(getattr(instance, "__dict__", {}))


class _Walker:
    def __init__(self, strings: set[str]) -> None:
        self._strings, self._left = strings, MAX_OBJECTS
        self._open: set[int] = set()
        self.is_blind = False

    def digest(self, value: Any) -> str:
        return hashlib.sha256(self._spell(value).encode(errors="replace")).hexdigest()[:16]

    def _spell(self, value: Any) -> str:
        self._left -= 1
        if isinstance(value, PLAIN):
            return repr(value.item() if isinstance(value, np.generic) else value)
        if isinstance(value, str | PurePath):
            self._strings.update([str(value)] if len(str(value)) < 200 else [])
            return repr(str(value))
        if isinstance(value, (*IRRELEVANT, np.random.Generator, np.random.RandomState)):
            return ""
        if id(value) in self._open:
            return "…"
        if len(self._open) > MAX_DEPTH or self._left < 0:
            self.is_blind = True
            return "?"
        self._open.add(id(value))
        try:
            return self._spell_parts(value)
        finally:
            self._open.discard(id(value))

    def _spell_parts(self, value: Any) -> str:
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            return f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, Mapping):
            return self._spell({(self._spell(key), self.digest(each)) for key, each in value.items()})
        if isinstance(value, set | frozenset):
            return str(sorted(map(self._spell, value)))
        if isinstance(value, list | tuple | deque | np.ndarray):
            return str([self._spell(each) for each in value])
        if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # pandas
            return self._spell([value.to_numpy(), *map(list, value.axes)])
        if inspect.isclass(value) or (inspect.isroutine(value) and not self._is_users(value)):
            return str(getattr(value, "__qualname__", ""))
        if isinstance(value, partial) or inspect.isroutine(value):
            return self._spell(_held(value))
        if fields := _fields(value):
            return type(value).__name__ + self._spell(fields)
        with suppress(Exception):  # a compiled object may tell pickle what it holds
            return self._spell(value.__reduce_ex__(2))
        self.is_blind = True
        return "?"

    def _is_users(self, function: Any) -> bool:
        """A library's functions hold caches and the like, which are no part of the model."""
        file = getattr(getattr(function, "__code__", None), "co_filename", "site-packages")
        return "site-packages" not in file and not file.startswith(str(PurePath(inspect.__file__).parent))

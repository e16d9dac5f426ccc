"""One call of a user's model, as the process that makes it sees it."""

import shutil
import sys
import tarfile
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.protocol import FAILURE, Value
from asem_cli.files.folder import naming
from asem_cli.problem.designs import Design
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem, make_problem
from asem_cli.running.command import Turn
from asem_cli.running.model import Model, open_model
from asem_cli.running.processes import Packed, is_remote, mirrored
from asem_cli.running.resident import part_streams
from asem_cli.simulator.outcome import Outcome
from asem_cli.simulator.sources import source_of
from asem_cli.simulator.workspace import WorkingCopy
from asem_cli.store.format import RUNNING_PREFIX

# Of one call's folder, a cluster's worker sends back at most this much, the smallest files first.
MAX_RETURNED_BYTES = 50_000_000


@dataclass(frozen=True)
class Call:
    design: Design
    seed: int
    worker: int = 0
    # Where to keep the call's folder, if it fails or beats its rival.
    keep_in: Path | None = None
    rival: Value = FAILURE
    setting: Inputs = field(default_factory=dict)
    # The files that earlier evaluations wrote, and those among them that this one must not find.
    leftovers: frozenset[str] = frozenset()
    without: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    seconds: float = 0.0
    command: str | None = None
    # The call's folder, or from a cluster its files as a tar archive.
    folder: Path | bytes | None = None
    # Whether it ran in a worker's copy of the problem's folder.
    is_from_copy: bool = False
    # Whether it ran on a cluster, whose workers were sent the files once and for all.
    is_remote: bool = field(default_factory=is_remote)


Evaluate = Callable[[Call], Answer]


def call_seed(is_noisy: bool, *identity: object) -> int:
    """One for each call of a noisy model. Any other gets the same in every call, and so stays a function."""
    return 1 + is_noisy * (zlib.crc32(repr(identity).encode()) % (2**31 - 1))


def make_call(model: Model, call: Call) -> Answer:
    began, goal, designs = time.perf_counter(), model.goal, model.goal.designs
    values = designs.as_built(designs.flatten(call.design), call.setting)
    design, inputs = designs.design(values), {name: call.setting[name] for name in goal.settings.names}
    is_from_copy = isinstance(model.workspace, WorkingCopy)
    if model.command is None:
        outcome = model(design, Turn(call.seed, call.worker, Path(), inputs, call.without), call.leftovers)
        return Answer(outcome, time.perf_counter() - began, is_from_copy=is_from_copy)
    scratch = Path(tempfile.mkdtemp(prefix=RUNNING_PREFIX, dir=None if is_remote() else call.keep_in))
    turn = Turn(call.seed, call.worker, scratch, inputs, call.without)
    kept: Path | bytes | None = None
    try:
        with naming(scratch):
            outcome = model(design, turn, call.leftovers)
        seconds = time.perf_counter() - began
        if call.keep_in and (outcome.cause or goal.at(inputs).rank(values, outcome) < call.rival):
            _make_safe_to_share(model, scratch, outcome)
            kept = _archive(scratch) if is_remote() else scratch
    finally:
        if kept is not scratch:
            shutil.rmtree(scratch, ignore_errors=True)
    shown = None
    with suppress(InputError):  # the outcome says why
        shown = model.problem.secrets.masked(model.command.shown(design, turn)) if kept else None
    return Answer(outcome, seconds, shown, kept, is_from_copy)


def _make_safe_to_share(model: Model, scratch: Path, outcome: Outcome) -> None:
    if layout := model.problem.layout:
        layout.strip(scratch / layout.home, outcome.files.written)
    for path in scratch.rglob("*"):
        if not path.is_symlink():
            model.problem.secrets.mask_file(path)


class RemoteModel:
    """Can be sent to another process, which loads the model once."""

    def __init__(self, problem: UserProblem, *, is_alone: bool) -> None:
        """A model that is alone keeps the random streams that it has by hand."""
        self._token, self._folder = uuid.uuid4().hex, problem.folder
        definition = problem.definition
        self._arguments = Packed(make_problem, problem.document)
        self._file = problem.file
        self._homes = [path.parent for path in map(source_of, definition.callables().values()) if path]
        self._is_alone = is_alone
        self._shares_streams = not is_alone and bool(definition.function_keys())

    def check(self) -> None:
        self._load()

    def __call__(self, call: Call) -> Answer:
        return make_call(self._load(), call)

    def _load(self) -> Model:
        if self._token not in _loaded:
            folder = mirrored(self._folder)
            folder.mkdir(parents=True, exist_ok=True)
            # A callable is pickled by the name of its module.
            sys.path.extend(str(mirrored(home)) for home in self._homes)
            problem = self._arguments(folder, Path(), self._file and mirrored(self._file))
            _loaded[self._token] = _open.enter_context(open_model(problem, is_alone=self._is_alone))
            if self._shares_streams:
                part_streams()
        return _loaded[self._token]


# A process serves one problem, and ends with it.
_loaded: dict[str, Model] = {}
_open = ExitStack()


def _archive(folder: Path) -> bytes:
    buffer, room = BytesIO(), MAX_RETURNED_BYTES
    files = [
        (path.stat().st_size, path) for path in folder.rglob("*") if path.is_file() and not path.is_symlink()
    ]
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for size, path in sorted(files):
            if (room := room - size) >= 0:
                archive.add(path, path.relative_to(folder))
    return buffer.getvalue()

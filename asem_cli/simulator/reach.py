"""All that a call can reach: what the problem names, what those files mention, and so on.

It is copied into a call's own folder, sent to a cluster, and watched for edits.
"""

# Any word may be tried as a path here, and os.path answers for one that is too long, where Path raises.
# ruff: noqa: PTH110, PTH112, PTH113, PTH114, PTH207, PTH208

import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path

from asem_cli.files.shipped import PACKAGE
from asem_cli.simulator.mentions import (
    Mention,
    imported,
    is_appended_to,
    mentions_in_file,
    mentions_in_strings,
    mentions_in_text,
    module_files,
    source_text,
)
from asem_cli.simulator.setup import Setup
from asem_cli.simulator.sources import (
    MAX_MENTIONED_FILES,
    is_environment,
    is_ignored,
    name_from,
    normal,
    source_of,
    strings_of,
    walk,
)
from asem_cli.system import system

# The files of a larger folder that a script only mentions are not followed one by one.
MAX_FOLDER_FILES, MAX_FOLDER_BYTES = 1_000, 50_000_000
SET_BY_THE_SHELL = {"_", "PWD", "OLDPWD", "SHLVL"}
USES_TEMPORARY_FOLDER = re.compile(r"TMP|TEMP|tempdir")
# Many programs take a job's name and add the ending, as `ccx beam` reads beam.inp.
DECK_ENDINGS = (".inp", ".in", ".i", ".dat", ".geo", ".cir", ".cfg", ".nml", ".par", ".bdf", ".sif", ".m")


class Reach:
    def __init__(self, definition: Setup, folder: Path, own_file: Path | None) -> None:
        self._folder = folder
        # Files, folders and symbolic links that are reached from the problem's folder.
        self.paths: set[Path] = set()
        # Files that are reached by an absolute path or through PATH, and so stay where they are.
        self.elsewhere: set[Path] = set()
        # Each absolute path that is mentioned, with the file that does so, or None for the command.
        self.absolute: dict[Path, Path | None] = {}
        self.too_large: set[Path] = set()
        # The paths that are mentioned as they are, and not by a pattern or by their folder.
        self.spelt_out: set[Path] = set()
        # The paths that only a label or a scenario names.
        self.of_labels: set[Path] = set()
        self._words = definition.command_words()
        # How many folders a relative path climbs above the problem's.
        self.height = 0
        self._unread: list[Path] = []
        self._ours = {own_file, normal(folder / definition.known) if definition.known else None}
        self._python_roots = {folder}
        # Each part of every path that is mentioned, whether or not it exists.
        self._parts: set[str] = set()
        # The folders outside the case that an environment variable may lead to.
        self._other_folders: list[Path] = []
        self._add_named(definition)
        self._read_all()
        self._follow_environment()
        self._read_all()
        self._add_from_other_folders()

    def files(self) -> list[Path]:
        found = (self.paths | self.elsewhere) - self._ours
        return sorted(path for path in found if os.path.isfile(path) and os.access(path, os.R_OK))

    @cached_property
    def text(self) -> str:
        """The command, and the text of every script, deck and file of settings that it reaches."""
        return self._text_so_far()

    def environment_variables(self) -> set[str]:
        """Find those that are set now, and whose names stand in the model's text."""
        return _variables_in(self.text)

    def files_in_large_folders(self) -> Iterator[Path]:
        below = (each for path in sorted(self.too_large) for each in islice(walk(path), MAX_MENTIONED_FILES))
        return filter(os.path.isfile, below)

    def has_word(self, name: str) -> bool:
        """Say whether the model's text has the name of a file or a folder, with or without its ending."""
        stem = Path(name).stem
        return not stem.isdecimal() and not self._path_words.isdisjoint((Path(name).name, stem))

    @cached_property
    def _path_words(self) -> set[str]:
        return {*re.findall(r"[\w.-]+", self.text), *re.findall(r"[\w-]+", self.text), *self._parts}

    def is_log(self, name: str) -> bool:
        """Say whether the model seems only to append to a file."""
        return is_appended_to(Path(name).name, self.text)

    def _add_named(self, definition: Setup) -> None:
        folder = self._folder
        for name in [
            *definition.templates,
            *definition.files,
            *map(str, definition.function_files().values()),
        ]:
            self._add(normal(folder / name))
        for name in definition.links:
            self.paths.update(walk(normal(folder / name)))
        for name in definition.result_files():
            self._add_parent(normal(folder / name))
        words = self._words
        for word in words:
            for part in {word, word.partition("=")[2]}:
                self._follow([Mention(part, True)], folder, is_named=True)
            self._follow(mentions_in_text(word, is_script=True), folder)
        for option, module in pairwise(words):
            if option == "-m":
                self._add_files(module_files(f"{module}.__main__", folder))
        for function in definition.callables().values():
            self.elsewhere.update(filter(None, [source_of(function)]))
            self._follow(mentions_in_strings(strings_of(function)), folder)
        before = set(self.paths)
        self._follow(mentions_in_strings(definition.texts_given()), folder)
        self.of_labels = self.paths - before

    def _text_so_far(self) -> str:
        return "\n".join([" ".join(self._words), *map(source_text, self.files())])

    def _read_all(self) -> None:
        while self._unread:
            self._read(self._unread.pop())

    def _follow_environment(self) -> None:
        """Take the values of the model's environment variables for paths."""
        text = self._text_so_far()
        values = [os.environ[name] for name in _variables_in(text)]
        values += [tempfile.gettempdir()] if USES_TEMPORARY_FOLDER.search(text) else []
        paths = [
            normal(self._folder / each) for each in values if each and os.path.exists(self._folder / each)
        ]
        self._other_folders = [path for path in paths if not path.is_relative_to(self._folder)]
        for path in filter(os.path.isfile, paths):
            self._add_absolute(path, is_named=False)

    def _add_from_other_folders(self) -> None:
        """Join each mentioned folder outside the case to the mentioned names, as `cd` or a variable would."""
        waiting = [*self._other_folders, *self.absolute]
        while waiting:
            folder = waiting.pop()
            if folder.is_relative_to(self._folder) or folder == folder.parent or _is_installed(folder):
                continue
            with suppress(OSError):
                for path in (folder / name for name in self._parts.intersection(os.listdir(folder))):
                    self._add_elsewhere(path)
                    if os.path.isdir(path) and not os.path.islink(path):
                        waiting.append(path)

    def _read(self, path: Path) -> None:
        mentions = mentions_in_file(path)
        self._follow(mentions, path.parent, source=path)
        if path.suffix == ".py":
            self._python_roots.add(path.parent)
            roots = [*self._python_roots, *(each for each in self.paths if os.path.isdir(each))]
            # A script that changes sys.path mostly adds the folder above its own.
            roots += [path.parent.parent] if b"sys.path" in path.read_bytes() else []
            self._add_files(imported(path, roots))
            variable = [Path(each).absolute() for each in os.environ.get("PYTHONPATH", "").split(os.pathsep)]
            for each in imported(path, variable):
                if not each.is_relative_to(PACKAGE):
                    self._add_elsewhere(each)

    def _follow(
        self, mentions: Iterable[Mention], base: Path, source: Path | None = None, *, is_named: bool = False
    ) -> None:
        """A script's paths may start at its own folder, `base`, or at the problem's."""
        for text, may_be_folder in mentions:
            if "\0" in text or not re.search(r"[^\W_]", text):
                continue
            text = system.with_slashes(text)
            self._parts.update(text.split("/"))
            if text.startswith(("/", "~/")) or Path(text).is_absolute():
                absolute = normal(Path(text).expanduser())
                self.absolute[absolute] = source
                self._add_absolute(absolute, is_named=is_named)
            elif may_be_folder and re.fullmatch(r"[\w.+-]+", text) and (program := shutil.which(text)):
                self._add_elsewhere(Path(program).absolute())
            # What stands before the slash may be computed, as in $(dirname $0)/lib.sh.
            relative = re.sub(r"^\*?/+", "", text.removeprefix(Path(text).drive))
            if ups := re.match(r"(\./)?(\.\./)+", relative):
                self._climb(normal(base / ups[0]))
            for root in {base, self._folder}:
                if may_be_folder and re.fullmatch(r"[\w/-]+", relative):
                    decks = [root / (relative + ending) for ending in DECK_ENDINGS]
                    decks += filter(None, [system.find_program(root / relative)])
                    self._add_files(each for each in decks if normal(each) not in self._ours)
                for path in self._matches(root, relative):
                    self._add_mentioned(path, may_be_folder=may_be_folder, is_named=is_named)

    def _matches(self, root: Path, relative: str) -> Iterator[Path]:
        if "/" in relative:
            self._add_parent(normal(root / relative.partition("*")[0].rpartition("/")[0] / "any"))
        if "*" not in relative:
            if os.path.lexists(root / relative):
                self.spelt_out.add(normal(root / relative))
                yield normal(root / relative)
        elif re.search(r"[./]", relative):
            pattern = "*".join(map(glob.escape, re.split(r"\*+", relative)))
            for name in glob.iglob(pattern, root_dir=root):
                yield normal(root / name)

    def _add_absolute(self, path: Path, *, is_named: bool) -> None:
        if path.is_relative_to(self._folder) and os.path.exists(path):
            self._add_mentioned(path, may_be_folder=is_named, is_named=is_named)
        else:
            self._add_elsewhere(path)

    def _add_elsewhere(self, path: Path) -> None:
        if not _is_installed(path) and os.path.isfile(path) and not self._is_ignored(path):
            self.elsewhere.add(path)

    def _add_mentioned(self, path: Path, *, may_be_folder: bool, is_named: bool) -> None:
        if path in self._ours or self._folder.is_relative_to(path) or self._is_ignored(path):
            return
        if not os.path.isdir(path) or is_named or (may_be_folder and _is_small(path)):
            self._add(path)
        elif may_be_folder:
            self.too_large.add(path)
            self._add_parent(path / "any")

    def _is_ignored(self, path: Path) -> bool:
        own = [each for each in (path, *path.parents) if not self._folder.is_relative_to(each)]
        return any(map(is_ignored, own))

    def _add_files(self, candidates: Iterable[Path]) -> None:
        for path in filter(os.path.isfile, candidates):
            self._add(normal(path))

    def _add(self, top: Path) -> None:
        below_ours = [each for each in top.parents if not self._folder.is_relative_to(each)]
        if environment := next(filter(is_environment, below_ours), None):
            self.paths.add(environment)
            return
        for path in walk(top):
            is_new = path not in self.paths
            self.paths.add(path)
            if is_new and os.path.islink(path):
                self._add_target(path)
            if is_new and os.path.isfile(path) and path not in self._ours and os.access(path, os.R_OK):
                self._unread.append(path)

    def _add_target(self, link: Path) -> None:
        """A link within the case stays one. The content of any other stands in its place."""
        target = Path(os.path.realpath(link))
        if self._folder.is_relative_to(target) or link.parent.resolve().is_relative_to(target):
            return
        if os.path.exists(target):
            self._add(target if target.is_relative_to(self._folder) else link)

    def _add_parent(self, path: Path) -> None:
        """A program may write into a folder that it takes to be there."""
        parent = path.parent
        if not self._folder.is_relative_to(parent) and os.path.isdir(parent) and not self._is_ignored(parent):
            self.paths.add(parent)

    def _climb(self, path: Path) -> None:
        self.height = max(self.height, Path(name_from(self._folder, path)).parts.count(".."))


def _variables_in(text: str) -> set[str]:
    return (os.environ.keys() & set(re.findall(r"\w+", text))) - SET_BY_THE_SHELL


def _is_installed(path: Path) -> bool:
    return any(map(path.is_relative_to, (*system.OWN_FOLDERS, sys.prefix, sys.base_prefix)))


def _is_small(folder: Path) -> bool:
    below = list(islice(walk(folder), MAX_FOLDER_FILES + 1))
    return len(below) <= MAX_FOLDER_FILES and sum(each.lstat().st_size for each in below) <= MAX_FOLDER_BYTES

"""The folders of calls that stay with the result: the best one's, and those of the last few failures."""

import shutil
import tarfile
from io import BytesIO
from pathlib import Path

from asem_cli.solving.worker import RUNNING_PREFIX

KEPT = {"best": 1, "failed": 3}


def keep_folder(root: Path, folder: Path | bytes, number: int, kind: str | None) -> None:
    """As `root/17-best`, say. With no kind, it is removed."""
    if kind is not None:
        place_folder(folder, root / f"{number}-{kind}")
        others = [path for path in root.glob(f"*-{kind}") if path.name.partition("-")[0].isdigit()]
        for path in sorted(others, key=lambda path: int(path.name.partition("-")[0]))[: -KEPT[kind]]:
            shutil.rmtree(path, ignore_errors=True)
    elif isinstance(folder, Path):
        shutil.rmtree(folder, ignore_errors=True)


def place_folder(folder: Path | bytes, path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    if isinstance(folder, Path):
        folder.rename(path)
        return
    with tarfile.open(fileobj=BytesIO(folder)) as archive:
        archive.extractall(path, filter="data")


def remove_unfinished(root: Path) -> None:
    for path in root.glob(f"{RUNNING_PREFIX}*"):
        shutil.rmtree(path, ignore_errors=True)

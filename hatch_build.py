"""This build hook puts into the wheel the named configs, and what `asem check` reads of the baselines."""

import json
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The baseline of peers-quick is larger than all of these together, and serves only a checkout's own gate.
BASELINES = ("table2", "table3", "table3-plus", "table4", "table5")
# The gate reads none of these fields in a stored run.
UNREAD_FIELDS = ("x", "stages", "curve", "start_value")


def without_unread_fields(line: str) -> str:
    record = {name: value for name, value in json.loads(line).items() if name not in UNREAD_FIELDS}
    return json.dumps(record, separators=(",", ":")) + "\n"


def recompress(wheel: str) -> None:
    """Write the wheel again at the highest level of compression, for which hatchling has no option."""
    with zipfile.ZipFile(wheel) as archive:
        members = [(member, archive.read(member)) for member in archive.infolist()]
    with zipfile.ZipFile(wheel, "w") as archive:
        for member, content in members:
            archive.writestr(member, content, compresslevel=9)


class ShippedFilesHook(BuildHookInterface):
    """This hook ships the configs and baselines. An editable install reads them from the checkout."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version != "standard":
            return
        for config in Path(self.root, "configs").glob("*.yaml"):
            build_data["force_include"][str(config)] = f"asem_cli/shipped/configs/{config.name}"
        for name in BASELINES:
            source, records = Path(self.root, "results", name), Path(self._scratch.name, f"{name}.jsonl")
            lines = (source / "records.jsonl").read_text(encoding="utf-8").splitlines()
            records.write_text("".join(map(without_unread_fields, lines)), encoding="utf-8")
            shipped = f"asem_cli/shipped/results/{name}"
            build_data["force_include"][str(records)] = f"{shipped}/records.jsonl"
            build_data["force_include"][str(source / "manifest.json")] = f"{shipped}/manifest.json"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
        recompress(artifact_path)

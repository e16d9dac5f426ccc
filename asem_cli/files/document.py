"""What a file or the flags said, with the place of every part."""

from dataclasses import dataclass, field
from typing import Any

from asem_cli.engine.core.errors import InputError

Place = tuple[str | int, ...]


class Quoted(str):
    """A scalar that was written in quotes, for the few places where both text and numbers are valid."""


@dataclass
class Document:
    source: str
    data: Any
    lines: dict[Place, int] = field(default_factory=dict)
    # For an entry of `data` that comes from a file and has gaps: where each row stands, in words.
    row_places: dict[str, list[str]] = field(default_factory=dict)

    def error(self, place: Place, cause: str) -> InputError:
        """An error that names the file, the line and the key."""
        found: Place = ()
        data, name = self.data, ""
        for part in place:
            if isinstance(part, int) and isinstance(data, list) and part < len(data):
                name += f"[{part}]"
            elif isinstance(data, dict) and part in data:
                name += f".{part}"
            else:
                continue  # a lone value stands for a list of one, and a missing key has no place
            found, data = (*found, part), data[part]
        line = f"line {self.lines[found]}" if found in self.lines else ""
        return InputError(f"{', '.join(filter(None, [self.source, line, name.lstrip('.')]))}: {cause}")

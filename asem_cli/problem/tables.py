"""A variable's `table`, and a problem's `data` and `scenarios`: written out, or read from a CSV file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from asem_cli.files.columns import read_columns
from asem_cli.files.document import Document, Place, Quoted
from asem_cli.files.fields import DECIMAL, FRACTION, SWITCHES, describe, parse_number
from asem_cli.problem.kinds import parse_choice, with_codes_quoted

Columns = dict[str, list[Any]]


def with_files_read(document: Document, folder: Path) -> tuple[Document, list[Path]]:
    """Return the document with each such file's content in place of its name, and those files."""
    files: list[Path] = []
    row_places: dict[str, list[str]] = {}

    def content(name: str, place: Place) -> Columns:
        files.append(folder / name)
        try:
            columns, lines = read_columns(folder / name, keeps_codes=place[0] != "data")
        except OSError as error:
            raise document.error(place, f"{name}: cannot be read: {error.strerror}") from None
        except ValueError as error:
            raise document.error(place, f"{name}: {error}") from None
        for key, cells in columns.items() if place[0] == "scenarios" and lines else ():
            if None in cells:
                raise document.error(place, f"{name}: line {lines[cells.index(None)]} has no {key}")
        if place[0] == "data" and any(None in cells for cells in columns.values()):
            row_places[str(place[1])] = [f"line {line} of {name}" for line in lines]
        return {key: list(map(_as_written, cells)) for key, cells in columns.items()}

    whole = dict(document.data) if isinstance(document.data, dict) else {}
    if isinstance(whole.get("data"), dict):
        whole["data"] = {
            name: content(value, ("data", name)) if _is_file_name(value) else value
            for name, value in whole["data"].items()
        }
    if isinstance(whole.get("scenarios"), str):
        columns = content(whole["scenarios"], ("scenarios",))
        whole["scenarios"] = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    if isinstance(whole.get("variables"), dict):
        whole["variables"] = {
            name: given | {"table": content(given["table"], ("variables", name, "table"))}
            if isinstance(given, dict) and isinstance(given.get("table"), str)
            else given
            for name, given in whole["variables"].items()
        }
    return replace(document, data=whole, row_places=row_places) if files else document, files


def _as_written(cell: Any) -> Any:
    """A file's text has been told from its numbers already, but not yet from its booleans."""
    return Quoted(cell) if isinstance(cell, str) and cell.lower() not in SWITCHES else cell


def parse_columns(value: Any) -> Columns:
    """Parse a table of labels or inputs, in which a code such as 0012 stays text."""
    return _parsed({name: with_codes_quoted(cells) for name, cells in _by_column(value).items()})


def _by_column(value: Any) -> Columns:
    """Take a list of rows, or lists by column."""
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        names = list(dict.fromkeys(name for row in value for name in row))
        for number, row in enumerate(value, 1):
            for name in (name for name in names if name not in row):
                raise ValueError(f"row {number} has no {name}")
        value = {name: [row[name] for row in value] for name in names}
    if not (isinstance(value, dict) and value and all(isinstance(each, list) for each in value.values())):
        found = "an empty list" if value == [] else describe(value)
        raise ValueError(f"expected a CSV file or a list of mappings, found {found}")
    if len({len(each) for each in value.values()} - {0}) != 1 or not all(value.values()):
        raise ValueError("its columns must all have the same number of rows, and at least one")
    return value


def _parsed(columns: Columns) -> Columns:
    return {
        str(name): [None if _is_gap(each) else parse_choice(each) for each in cells]
        for name, cells in columns.items()
    }


def parse_data(value: Any) -> Any:
    if isinstance(value, dict) or (isinstance(value, list) and value and isinstance(value[0], dict)):
        return _parsed(_by_column(value))
    if value == []:
        raise ValueError("expected at least one value, found none")
    if isinstance(value, list):
        cells = [parse_choice(each) for each in value if not _is_gap(each)]
        if cells and all(isinstance(each, str) for each in cells):
            return list(map(parse_choice, value))
        # One slip would else turn all the numbers into labels.
        return [None if _is_gap(each) else _number(each) for each in value]
    return _number(value)


def _number(value: Any) -> float | int:
    """A whole number stays one, so that a deck prints it as it was written."""
    choice = parse_choice(value)
    return parse_number(value) if isinstance(choice, str) else choice


def _is_file_name(value: Any) -> bool:
    if not isinstance(value, str) or value.lower() in ("true", "false"):
        return False
    return not (DECIMAL.fullmatch(value) or FRACTION.fullmatch(value))


def _is_gap(cell: Any) -> bool:
    return cell is None or (not isinstance(cell, Quoted) and str(cell).lower() in ("nan", ".nan"))

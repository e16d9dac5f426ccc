"""The figures of Brea (2013), Tables 2–5. They are for comparison: no solver reads them."""

import csv
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent


@cache
def published(table: str) -> list[dict[str, str]]:
    with (FOLDER / f"{table}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))

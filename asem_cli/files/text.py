"""Text as editors, Windows and simulators save it."""

import codecs
import re
from pathlib import Path
from typing import TextIO

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
SAMPLE_BYTES = 1 << 16


def find_encoding(raw: bytes) -> str:
    """From a file's first bytes. A byte-order mark is left to decode as U+FEFF."""
    for mark, name in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    if raw[:2].count(0) == 1:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """With every kind of line end read as a newline, and no byte-order mark."""
    with path.open("rb") as file:
        encoding = find_encoding(file.read(SAMPLE_BYTES))
    text = path.open(encoding=encoding, errors="replace")
    if text.read(1) != "\ufeff":
        text.seek(0)
    return text


def parse_printed(text: str) -> float:
    """A number as a program prints it. Fortran writes a D for the exponent, or only its sign."""
    plain = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text.strip().replace("−", "-"))
    if "_" in plain:
        raise ValueError(text)
    return float(re.sub(r"^([-+]?\d*\.\d*)([-+]\d{3})$", r"\1e\2", plain))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def spell(value: object) -> str:
    """A value as a command, a deck or a report shows it."""
    return str(value).lower() if isinstance(value, bool) else str(value)

"""A table that people keep by hand, as CSV or in a workbook, and that we may add rows to."""

import csv
import io
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from asem_cli.files import workbook
from asem_cli.files.folder import write_file
from asem_cli.files.header import Header, as_text
from asem_cli.files.tables import DECIMAL_COMMA, Row, Table
from asem_cli.files.text import SAMPLE_BYTES, find_encoding, open_text


class Sheet:
    """Its faults are ValueErrors."""

    def __init__(self, path: Path, wanted: Sequence[str], labels: Collection[str] = ()) -> None:
        """Of a workbook, the first sheet that has the wanted columns."""
        self._path, self._wanted, self._labels, self._number = path, wanted, labels, None
        self._content = path.read_bytes()
        if not workbook.is_workbook(path):
            with open_text(path) as file:
                self.header, self.rows = self._read(file.read())
            return
        faults = []
        for self._number, text in enumerate(workbook.sheets(path)):
            try:
                self.header, self.rows = self._read(text)
                return
            except ValueError as fault:
                faults.append(fault)
        raise faults[0] if faults else ValueError("it has no sheet")

    def append(self, rows: Sequence[Sequence[Any]]) -> None:
        """Each has a cell for every column. A crash leaves the file as it was, or whole."""
        if self._number is not None:
            content = workbook.with_rows(self._content, self._number, rows)
        else:
            content = self._content + self._lines(rows)
        if self._path.read_bytes() != self._content:
            raise ValueError("it was saved while the batch was being chosen; run the command again")
        path = self._path.resolve()
        path.open("ab").close()  # a file that may not be written must not be replaced
        write_file(path, content, keeps_mode=True)

    def _read(self, text: str) -> tuple[Header, list[Row]]:
        table = Table(io.StringIO(text), self._wanted, self._labels)
        rows = list(table)
        assert table.header is not None
        return table.header, rows

    def _lines(self, rows: Sequence[Sequence[Any]]) -> bytes:
        encoding, separator = find_encoding(self._content[:SAMPLE_BYTES]), self.header.separator
        text = self._content.decode(encoding, errors="replace")
        has_commas = any(DECIMAL_COMMA.fullmatch(cell) for row in self.rows for cell in row.cells)
        ending = next((each for each in ("\r\n", "\n", "\r") if each in text), "\n")

        def spelt(cell: Any) -> Any:
            if isinstance(cell, float) and has_commas:
                # 1,234 could be a thousand and more, so it gets a fourth decimal.
                return f"{cell}{'0' * (separator != ';' and len(str(cell).partition('.')[2]) == 3)}".replace(
                    ".", ","
                )
            return (
                as_text(cell) if isinstance(cell, str) else "-" if cell is None and separator == " " else cell
            )

        added = io.StringIO()
        added.write(ending * (not text.endswith(("\n", "\r"))))
        csv.writer(added, delimiter=separator, lineterminator=ending).writerows(
            map(spelt, each) for each in rows
        )
        whole = (text + added.getvalue()).lstrip("\ufeff").replace(ending, "\n")
        if len([each for each in self._read(whole)[1] if not each.doubt]) != len(self.rows) + len(rows):
            raise ValueError(
                "rows at its end would not be read as a part of its table; move what lies below the table"
            )
        try:
            return added.getvalue().encode(encoding)
        except UnicodeEncodeError as error:
            raise ValueError(f"its encoding has no {error.object[error.start]!r}; save it as UTF-8") from None


def new_sheet(path: Path, header: Sequence[str]) -> None:
    """A workbook if its name says so."""
    if path.suffix.lower() != ".xlsx":
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(as_text, header))
        write_file(path, text.getvalue())
        return
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    for column, name in enumerate(header, 1):
        book.worksheets[0].cell(1, column, name).data_type = "s"
    book.save(content)
    write_file(path, content.getvalue())

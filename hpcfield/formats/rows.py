"""Splitting delimited text, or the sheets of a workbook, into rows of cells."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.formats.files import file_kind, read_text, refuse_other_kind
from hpcfield.formats.workbook import read_sheets

MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
DELIMITERS = ",;\t| "

_TOP_ROWS = 50  # rows that are searched for a header
_TOP_CHARACTERS = 200_000
_WANTED = "a table, as text or as an Excel workbook"


@dataclass(frozen=True)
class Sheet:
    """The text of a table with its delimiter."""

    path: Path
    text: str
    delimiter: str
    title: str = ""  # in a workbook

    def top(self) -> list[list[str]]:
        """Return the first rows, or none if they cannot be split by this delimiter."""
        lines = self.text[:_TOP_CHARACTERS].split("\n")[:_TOP_ROWS]
        with suppress(csv.Error):
            rows = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
            return [[cell.strip() for cell in cells[:MAX_COLUMNS]] for cells in rows]
        return []

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line and its cells, which are not yet stripped."""
        text = self.text if self.text.endswith("\n") else self.text + "\n"
        stream = io.StringIO(text)
        reader = csv.reader(stream, delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        start = 0
        try:
            for cells in reader:
                if len(cells) > MAX_COLUMNS:
                    raise InputError(
                        f"{self.path}, line {line}: the row is over the limit of "
                        f"{MAX_COLUMNS:,} columns. Remove those that are not needed."
                    )
                end = stream.tell()
                if "\n" in "".join(cells) and self._swallows_rows(text[start:end], cells):
                    raise self._open_quote(line)
                yield line, cells
                line = reader.line_num + 1
                start = end
        except csv.Error:
            raise self._open_quote(line) from None

    def _swallows_rows(self, record: str, cells: list[str]) -> bool:
        """Tell a stray quote from one round a cell of several lines, as spreadsheets write it."""
        try:
            stream = io.StringIO(record)
            next(csv.reader(stream, delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return True
        # Two stray quotes in a column enclose the start of a row. Prose has a space after a comma.
        separator = re.compile(re.escape(self.delimiter) + r"(?! +\S)")
        if self.delimiter == " ":
            separator = re.compile(" ")
        for column, cell in enumerate(cells):
            for continuation in cell.split("\n")[1:]:
                if continuation.rstrip(" ").endswith(self.delimiter):
                    return True
                if len(separator.findall(continuation)) >= max(column, 1):
                    return True
        return False

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f'{self.path}, line {line}: a quote (") opens a cell that does not end in its row, so '
            "the rows below would be lost. Remove the quote, or close it."
        )


def table_texts(path: Path, notes: list[str] | None = None) -> dict[str, str]:
    """Return a workbook's sheets by title, or the text of any other file under an empty title."""
    kind = file_kind(path)
    if kind and (kind.key == "xlsx" or (kind.key == "zip" and path.suffix.lower() == ".xlsx")):
        return read_sheets(path)
    refuse_other_kind(path, _WANTED)
    text = read_text(path, notes)
    if text.count("\n") > MAX_ROWS + _TOP_ROWS:
        raise InputError(f"{path}: the table is over the limit of {MAX_ROWS:,} rows. Split it.")
    return {"": text}


def read_candidates(path: Path, notes: list[str] | None = None) -> list[Sheet]:
    """Return each way to split a file: by every delimiter, or as each sheet of a workbook."""
    texts = table_texts(path, notes)
    if "" in texts:
        return [Sheet(path, texts[""], delimiter) for delimiter in DELIMITERS]
    return [Sheet(path, text, "\t", title) for title, text in texts.items()]


def best_sheet(candidates: list[Sheet], score: Callable[[Sheet], int]) -> Sheet | None:
    """Return the candidate with the highest score above zero. Two such sheets are refused."""
    scores = [score(sheet) for sheet in candidates]
    highest = max(scores, default=0)
    if highest == 0:
        return None
    best = [sheet for sheet, each in zip(candidates, scores, strict=True) if each == highest]
    if len(best) > 1 and best[0].title:
        raise InputError(
            f"{best[0].path}: the sheets '{best[0].title}' and '{best[1].title}' both hold such "
            "a table. Hide one of them, or save the other as a file of its own."
        )
    return best[0]

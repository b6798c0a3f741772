"""Numbers in text files, however an editor or a spreadsheet saved them."""

import csv
import json
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from csc_hdr.core.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d++([.,]\d*+)?|[.,]\d++)([eE][-+]?\d++)?%?")
# A spreadsheet's #N/A or #DIV/0! is a gap in the numbers, not a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_REMARK = re.compile(r"(?<=\d)\s++(#(?!N/A|[A-Z/0]+[!?])|//).*")  # after a row's numbers
_GROUPED = re.compile(r"[1-9]\d{0,2}(\D)\d{3}(?:\1\d{3})*+(?:(?!\1)[.,]\d++)?")
_MOST_BYTES = 2**26


def read_lines(path: Path) -> list[str]:
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"a table in text is limited to {_MOST_BYTES >> 20} MB; save it as .npy")
    content = path.read_bytes()
    encoding = json.detect_encoding(content)  # a legacy code page can only spoil words, not digits
    text = unicodedata.normalize("NFKC", content.decode(encoding, errors="replace"))
    if "\0" in text:
        raise InputError("not a text file")
    return text.replace("\u2212", "-").replace("\x1a", "").replace("\ufeff", "").splitlines()


def to_number(cell: str) -> float | None:
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.rstrip("%").replace(",", ".")) / (100 if cell.endswith("%") else 1)


def _delimiter(lines: list[str]) -> str | None:
    """Infer a table's delimiter. None stands for any white space."""
    rows = [line for line in lines if re.match(r"""[\s"',;|]*[-+.]?\d""", line)]
    for delimiter in ";\t|":
        if rows and 2 * sum(delimiter in row.strip() for row in rows) > len(rows):
            return delimiter
    # Commas inside numbers that spaces separate are decimal commas.
    spaced = [row.split() for row in rows]
    if all(
        len(cells) > 1 and None not in map(to_number, cells) and "," not in {c[-1] for c in cells}
        for cells in spaced
    ):
        return None
    return "," if any("," in row for row in rows) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if delimiter
        else line.split()
    )
    return [cell.strip().strip("\"'") for cell in cells]


def _counts(cells: Sequence[object]) -> bool:
    """Return whether cells count up by one, from 0 or 1."""
    numbers = [to_number(cell) if isinstance(cell, str) else cell for cell in cells]
    return any(numbers == [*range(first, first + len(cells))] for first in (0, 1))


def _has_row_labels(rows: dict[int, list[str]], header: int) -> bool:
    return all(cells[0] for number, cells in rows.items() if number > header)


def without_labels(names: list[str], table: np.ndarray) -> np.ndarray:
    """Drop a first row and a first column that only count, as pandas and ImageJ write them."""
    if min(table.shape) > 3 and _counts(table[0, 1:].tolist()) and _counts(table[1:, 0].tolist()):
        return table[1:, 1:]
    if len(table) > 1 and table.shape[1] > 2 and _counts(table[0].tolist()):
        return table[1:]
    unnamed = bool(names) and not names[0]
    if table.shape[1] > 1 and (len(table) > 2 or unnamed) and _counts(table[:, 0].tolist()):
        return table[:, 1:]
    return table


def _ungrouped(cell: str, marks: str) -> str:
    match = _GROUPED.fullmatch(cell)
    return cell.replace(match[1], "") if match and match[1] in marks else cell


def parse_table(lines: list[str], thousands: str = "") -> tuple[list[str], np.ndarray]:
    """Parse a table into its column names, if any, and its numbers.

    Titles, comments, empty rows and columns of notes are skipped. A gap in the numbers is an error.
    `thousands` has the marks that may stand between groups of three digits.
    """
    kept = {n: _REMARK.sub("", line) for n, line in enumerate(lines, 1) if not _COMMENT.match(line)}
    delimiter = _delimiter(list(kept.values()))
    rows = {n: cells for n, line in kept.items() if any(cells := _split(line, delimiter))}
    if thousands:
        rows = {n: [_ungrouped(cell, thousands) for cell in cells] for n, cells in rows.items()}
    header: list[str] = []
    for number, cells in list(rows.items()):
        numbers = sum(to_number(cell) is not None for cell in cells)
        counting = len(rows) > 1 and not cells[0] and _counts([*filter(None, cells)])
        labels = counting and _has_row_labels(rows, number)
        if numbers and 2 * numbers >= sum(map(bool, cells)) and not labels:
            break
        header = rows.pop(number)
    if not rows:
        raise InputError("holds no table of numbers")

    columns = sorted(
        {
            i
            for cells in rows.values()
            for i, cell in enumerate(cells)
            if to_number(cell) is not None
        }
    )
    if delimiter and len(columns) == 1 < sum(map(bool, header)):
        raise InputError("its header names several columns, but only one holds numbers")
    table = np.empty((len(rows), len(columns)))
    for row, (number, cells) in zip(table, rows.items(), strict=True):
        for index, column in enumerate(columns):
            cell = cells[column] if column < len(cells) else ""
            if (value := to_number(cell)) is None:
                problem = (
                    f"{cell[:30]!r} is not a number" if cell else f"column {column + 1} is empty"
                )
                raise InputError(f"line {number}: {problem}")
            row[index] = value
    return [header[column] for column in columns] if len(header) > columns[-1] else [], table

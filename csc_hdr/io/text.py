"""Numbers in text files, however an editor or a spreadsheet saved them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from csc_hdr.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?%?")
_COMMENT = ("#", "%", "//")


def read_lines(path: Path) -> list[str]:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"  # a legacy code page can only spoil words, never digits
    text = unicodedata.normalize("NFKC", content.decode(encoding, errors="replace"))
    if "\0" in text:
        raise InputError("not a text file")
    return text.replace("\u2212", "-").replace("\x1a", "").replace("\ufeff", "").splitlines()


def to_number(cell: str) -> float | None:
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.rstrip("%").replace(",", ".")) / (100 if cell.endswith("%") else 1)


def _delimiter(lines: list[str]) -> str | None:
    """None stands for any white space."""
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


def parse_table(lines: list[str]) -> tuple[list[str], np.ndarray]:
    """The column names, if any, and the numbers. Titles, comments and empty cells are skipped."""
    kept = [(n, line) for n, line in enumerate(lines, 1) if not line.lstrip().startswith(_COMMENT)]
    delimiter = _delimiter([line for _, line in kept])
    names: list[str] = []
    rows: list[list[float]] = []
    for number, line in kept:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        cells = [cell for cell in (cell.strip().strip("\"'") for cell in cells) if cell]
        values = [value for value in map(to_number, cells) if value is not None]
        if not cells:
            continue
        if not rows and (
            not values or to_number(cells[0]) is None and len(values) < len(cells) - 1
        ):
            names = cells
        elif len(values) < len(cells):
            word = next(cell for cell in cells if to_number(cell) is None)
            if rows or to_number(cells[0]) is not None:
                raise InputError(f"line {number}: {word[:30]!r} is not a number")
            names = cells
        elif rows and len(values) != len(rows[0]):
            raise InputError(
                f"line {number}: has {len(values)} values, but earlier lines have {len(rows[0])}"
            )
        else:
            rows.append(values)
    if not rows:
        raise InputError("holds no table of numbers")
    return (names if len(names) == len(rows[0]) else []), np.array(rows)

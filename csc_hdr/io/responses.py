"""Response curves, as a table or in the text layout of the DoRF database."""

import re
from pathlib import Path

import numpy as np

from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError
from csc_hdr.io.files import PathLike, reading
from csc_hdr.io.text import parse_table, read_lines, to_number

_DORF_LABEL = re.compile(r"\s*([IB])\s*=(.*)")
_EXPOSURE_WORDS = re.compile(r"^i$|irrad|expos|linear|radiance|light", re.IGNORECASE)


def read_response(path: PathLike, curve: str | None = None, inverse: bool = False) -> Response:
    """`curve` picks one from a DoRF file that holds several.

    With `inverse`, one column is the exposure at each pixel value, and of two the value is first.
    """
    with reading(path, "a response curve"):
        lines = read_lines(Path(path))
        if any(_DORF_LABEL.match(line) for line in lines):
            return _from_dorf(lines, curve)
        names, table = parse_table(lines)
        if not names and len(table) <= 2 < table.shape[1]:
            table = table.T
        if table.shape[1] == 3 and np.array_equal(np.diff(table[:, 0]), np.ones(len(table) - 1)):
            names, table = names[1:], table[:, 1:]  # a column of row numbers
        if not names and len(table) > 2 and table[0].tolist() == [0, 1] and table[1, 1] < 1:
            table = table[1:]  # the labels that pandas gives to columns
        if table.shape[1] == 1:
            even = np.linspace(0, 1, len(table))
            return Response.from_table(*((even, table[:, 0]) if inverse else (table[:, 0], even)))
        if table.shape[1] != 2:
            raise InputError(
                f"a response has two columns, exposure and pixel value, not {table.shape[1]}"
            )
        if not names and table[0, 0] == 0 and not table[:-1, 0].any():
            raise InputError("looks like one column with decimal commas; add the exposure column")
        named = [bool(_EXPOSURE_WORDS.search(name)) for name in names]
        if named == [False, True] or (inverse and named != [True, False]):
            table = table[:, ::-1]
        return Response.from_table(table[:, 1], table[:, 0])


def _from_dorf(lines: list[str], wanted: str | None) -> Response:
    """Each curve is a name, a line of notes, `I =` with irradiances and `B =` with brightnesses."""
    curves: list[tuple[str, dict[str, list[float]]]] = []
    titles: list[str] = []
    numbers: list[float] | None = None
    for index, line in enumerate(lines, 1):
        if label := _DORF_LABEL.match(line):
            if label[1] == "I" or not curves:
                curves.append((titles[-2:][0] if titles else f"curve {len(curves) + 1}", {}))
            numbers = curves[-1][1][label[1]] = []
            line, titles = label[2], []
        cells = re.sub(r";|,(?=\s|$)", " ", line).split()
        values = [value for value in map(to_number, cells) if value is not None]
        if numbers is not None and len(values) == len(cells):
            numbers += values
        elif numbers is not None and 2 * len(values) > len(cells):
            raise InputError(f"line {index}: holds something that is not a number")
        elif cells:
            titles.append(line.strip())
            numbers = None
    matches = [columns for name, columns in curves if wanted in (None, name)]
    if len(matches) != 1:
        examples = ", ".join(name for name, _ in curves[:3])
        raise InputError(f"holds {len(curves)} curve(s) ({examples}…); name one as FILE:NAME")
    if set(matches[0]) != {"I", "B"}:
        raise InputError("a DoRF curve needs both an `I =` and a `B =` list")
    return Response.from_table(matches[0]["B"], matches[0]["I"])

"""Response curves, as a table or in the text layout of the DoRF database."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike, reading
from csc_hdr.io.text import parse_table, read_lines, to_number

_DORF_LABEL = re.compile(r"\s*([IB])\s*=(.*)")
_EXPOSURE_WORDS = re.compile(r"^i$|irrad|expos|linear|radiance|light|decomp", re.IGNORECASE)
_EXPOSURE_NAMES = re.compile(r"exposure|(ir)?radiance", re.IGNORECASE)
_VALUE_WORDS = re.compile(r"^b$|code|\bdn\b|\badu\b|pixel|compand|compress|bright", re.IGNORECASE)
_THOUSANDS_SEPARATORS = ",. '\u2019"


def read_response(
    path: PathLike, curve: str | None = None, inverse: bool = False, bits: int | None = None
) -> Response:
    """Read a response. `curve` picks one of a DoRF file's, and `bits` is the sensor's depth.

    With `inverse`, one column is the exposure at each pixel value, and of two the value is first.
    """
    with reading(path, "a response curve"):
        lines = read_lines(Path(path))
        if any(_DORF_LABEL.match(line) for line in lines):
            return _from_dorf(lines, curve)
        try:
            return _from_columns(*parse_table(lines), inverse, bits)
        except InputError:
            # 1,024 has a thousands separator if the table is a rising curve only that way.
            for mark in _THOUSANDS_SEPARATORS:
                with suppress(InputError):
                    return _from_columns(*parse_table(lines, mark), inverse, bits)
            raise


def _from_columns(names: list[str], table: np.ndarray, inverse: bool, bits: int | None) -> Response:
    if not names and len(table) <= 2 < table.shape[1]:
        table = table.T
    if table.shape[1] == 3 and np.array_equal(np.diff(table[:, 0]), np.ones(len(table) - 1)):
        names, table = names[1:], table[:, 1:]  # a column of row numbers
    if not names and len(table) > 2 and table[0].tolist() == [0, 1] and table[1, 1] < 1:
        table = table[1:]  # the labels that pandas gives to columns
    if table.shape[1] == 1:
        index = np.arange(len(table))
        if not inverse and names and _EXPOSURE_NAMES.fullmatch(names[0]):
            raise InputError(f"its one column is headed {names[0]!r}; give it as inverse:FILE")
        if not inverse:
            return _in_codes(table[:, 0], index, bits)
        are_codes = bits and 2 ** (bits - 1) < index[-1] < 2**bits
        return _in_codes(index if are_codes else index / max(1, index[-1]), table[:, 0], bits)
    if table.shape[1] != 2:
        raise InputError(
            f"a response has two columns, exposure and pixel value, not {table.shape[1]}"
        )
    if not names and table[0, 0] == 0 and not table[:-1, 0].any():
        raise InputError("looks like one column with decimal commas; add the exposure column")
    # How far the header says that the exposure is the second column.
    order = sum(
        side * (bool(_EXPOSURE_WORDS.search(name)) or -bool(_VALUE_WORDS.search(name)))
        for side, name in zip((-1, 1), names, strict=False)
    )
    exposure, value = table.T[::-1] if order > 0 or (inverse and order == 0) else table.T
    return _in_codes(value, exposure, bits)


def _in_codes(value: np.ndarray, exposure: np.ndarray, bits: int | None) -> Response:
    """Make a response. A table of codes may end below full scale, and any other ends at it."""
    response, last = Response.from_table(value, exposure), int(value.max())
    is_full_scale = last & (last + 1) == 0 or last & (last - 1) == 0 or last in (1000, 10000)
    if (value % 1).any() or not (128 if bits == 8 else 256) < last < 2**16 or is_full_scale:
        return response
    top = 2 ** max(bits or 0, last.bit_length()) - 1
    return Response.from_table([*np.multiply(response.encoded, last), top], [*response.linear, 1])


def _from_dorf(lines: list[str], wanted: str | None) -> Response:
    """Parse DoRF curves: a name, a line of notes, `I =` with irradiances and `B =` with values."""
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

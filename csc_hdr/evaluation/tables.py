"""Rows of results as Markdown and JSON."""

import json
import re
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from csc_hdr.io.files import PathLike, write_bytes

Row = Mapping[str, Any]
TITLES = {
    "pu21_psnr": "PU21-PSNR",
    "pu21_ssim": "PU21-SSIM",
    "linear_psnr": "linear PSNR",
    "paper_psnr": "paper PSNR",
    "psnr_mu": "PSNR-µ",
    "ssim_mu": "SSIM-µ",
    "delta_e_itp": "ΔE ITP",
    "cvvdp": "ColorVideoVDP",
}


class Table(list[dict[str, Any]]):
    """A row for each scene and method. `str` gives them as Markdown, with their means."""

    @property
    def means(self) -> dict[str, dict[str, Any]]:
        """Each method's mean scores, by its name."""
        return {mean["method"]: mean for mean in means_by(self, "method")}

    @property
    def with_means(self) -> list[dict[str, Any]]:
        return [*self, *({"scene": "mean", **mean} for mean in self.means.values())]

    def __str__(self) -> str:
        return markdown_table(self.with_means)

    _repr_markdown_ = __str__


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float):
        return format(value, ".4f" if "ssim" in column else ".2f" if abs(value) >= 0.1 else ".3g")
    # Names come from users' files, and must stay text wherever the table is rendered.
    return re.sub(r"[\\|<>\[\]*`&]|\b_|_\b", r"\\\g<0>", " ".join(str(value).split()))


def markdown_table(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [[_cell("", TITLES.get(column, column.replace("_", " "))) for column in columns]]
    lines += [[_cell(column, row.get(column, "")) for column in columns] for row in rows]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def means_by(rows: Sequence[Row], *keys: str) -> list[dict[str, Any]]:
    """Return the mean of every numeric column, for each distinct value of the key columns."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [
        dict(zip(keys, labels, strict=True))
        | {
            name: fmean(row[name] for row in group)
            for name, value in group[0].items()
            if isinstance(value, float) and name not in keys
        }
        for labels, group in groups.items()
    ]


def write_json(path: PathLike, content: Any) -> None:
    write_bytes(path, json.dumps(content, indent=1).encode() + b"\n")

"""A DNG's opcodes: steps that its maker wants applied to the pixels (DNG 1.7, chapter 7)."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.core.errors import InputError

_NAMES = (
    *("WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant"),
    *("FixBadPixelsList", "TrimBounds", "MapTable", "MapPolynomial", "GainMap", "DeltaPerRow"),
    *("DeltaPerColumn", "ScalePerRow", "ScalePerColumn", "WarpRectilinear2"),
)
_BY_LINE = ("DeltaPerRow", "DeltaPerColumn", "ScalePerRow", "ScalePerColumn")
_GEOMETRIC = ("WarpRectilinear", "WarpFisheye", "WarpRectilinear2")
# These mean the same after our DNG has rescaled the values.
_SCALE_FREE = (*_GEOMETRIC, "TrimBounds", "ScalePerRow", "ScalePerColumn")
_MOST_OPCODES, _LONGEST_SIDE, _MOST_POINTS, _MOST_BAD_SHARE = 64, 2**17, 1024, 0.5


class Area(NamedTuple):
    """Where the capture starts in the image that a list applies to, and that image's size."""

    top: int
    left: int
    height: int
    width: int


class _Opcode(NamedTuple):
    name: str
    whole: bytes

    @property
    def body(self) -> bytes:
        return self.whole[16:]

    @property
    def version(self) -> tuple[int, ...]:
        """The version of the DNG specification that defines this opcode."""
        return max(tuple(self.whole[4:8]), (1, 6 if self.name == "WarpRectilinear2" else 3, 0, 0))


@dataclass(frozen=True)
class _Gain:
    """A smooth gain, which is applied after the reconstruction."""

    opcode: _Opcode
    area: Area
    cfa: ColourArray | None  # of the area, if the gain is for a mosaic

    def at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        """Evaluate the gain at the capture's rows and columns, as (3 or 1, rows, columns)."""
        rows, columns, body = rows + self.area.top, columns + self.area.left, self.opcode.body
        if self.opcode.name == "FixVignetteRadial":
            *terms, across, down = struct.unpack(">7d", body)
            centre = np.array([down, across]) * self.area[2:]
            farthest = np.square(np.maximum(centre, self.area[2:] - centre)).sum()
            y, x = (
                _floats((v + 0.5 - c) ** 2 / farthest)
                for v, c in zip((rows, columns), centre, strict=True)
            )
            squared, gain = y[:, None] + x, torch.zeros(())
            for term in reversed(terms):
                gain = (gain + term) * squared
            return (1 + gain)[None]
        top, left, bottom, right, plane, planes, *pitch = struct.unpack(">8I", body[:32])
        *points, down, across, first_down, first_across, count = struct.unpack(
            ">2I4dI", body[32:76]
        )
        if max(*points, count) > _MOST_POINTS:
            raise InputError(f"its GainMap is past the limit of {_MOST_POINTS} points a side")
        gains = _floats(np.frombuffer(body[76:], ">f4").reshape(*points, count)).permute(2, 0, 1)
        y = _weights(((rows + 0.5) / self.area.height - first_down) / down, points[0])
        x = _weights(((columns + 0.5) / self.area.width - first_across) / across, points[1])
        # The last plane of a map serves all further ones, and an empty area is the whole image.
        inside = torch.ones(len(rows), len(columns), dtype=torch.bool)
        if bottom > top and right > left:
            starts = (top - top % pitch[0], left - left % pitch[1])
            inside = torch.from_numpy(
                np.outer(
                    (rows >= starts[0]) & (rows < bottom + pitch[0] - 1),
                    (columns >= starts[1]) & (columns < right + pitch[1] - 1),
                )
            )
        maps = torch.where(inside, y @ gains @ x.T, 1)
        if self.cfa is None:
            own = [
                maps[min(c - plane, count - 1)]
                if plane <= c < plane + planes
                else torch.ones_like(maps[0])
                for c in range(3)
            ]
            return torch.stack(own)
        passed = np.tile(np.array(self.cfa.filters)[np.array(self.cfa.cell)], (4, 4, 1))
        sites = passed[top % pitch[0] :: pitch[0], left % pitch[1] :: pitch[1]]
        shares = sites.sum((0, 1)) / passed.sum((0, 1))
        return maps[:1] ** torch.tensor(shares).float().view(3, 1, 1)


def _floats(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32))


def _weights(position: np.ndarray, count: int) -> Tensor:
    """Return the weights of linear interpolation between a map's points."""
    return _floats((1 - np.abs(position.clip(0, count - 1)[:, None] - np.arange(count))).clip(0))


@dataclass
class Opcodes:
    """What is left to do after the counts have been corrected."""

    gains: list[_Gain] = field(default_factory=list)
    bad_pixels: np.ndarray | None = None  # (H, W) flags
    carried: list[_Opcode] = field(default_factory=list)  # for the demosaicked picture
    ignored: list[str] = field(default_factory=list)

    @property
    def carried_list(self) -> bytes:
        return struct.pack(">I", len(self.carried)) + b"".join(op.whole for op in self.carried)

    def gain_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        total = torch.ones(())
        for gain in self.gains:
            total = total * gain.at(rows, columns)
        return total


def apply_opcodes(
    lists: Sequence[bytes],
    counts: np.ndarray,
    cfa: ColourArray | None,
    areas: Sequence[Area],
    levels: tuple[float, float],
    stored: np.ndarray | None = None,
) -> Opcodes:
    """Correct the counts in place. The three lists apply to the stored image, to the mosaic between
    its black and white `levels`, and to the demosaicked picture; each has its area.

    `stored` is that image, from the first of the counts on, if a table has linearised them.
    """
    left = Opcodes()
    for stage, (content, area) in enumerate(zip(lists, areas, strict=True)):
        name = f"list {stage + 1}"
        try:
            for opcode in _parsed(content):
                name = opcode.name
                pattern = cfa.shifted(-area.top, -area.left) if cfa and stage < 2 else None
                is_linear = stage > 0 or stored is None
                if name in ("FixVignetteRadial", "GainMap") and (
                    stage or (is_linear and not levels[0])
                ):
                    gain = _Gain(opcode, area, pattern)
                    probe = gain.at(*(np.linspace(0, side - 1, 64) for side in counts.shape))
                    if not (probe.isfinite().all() and 0 < probe.min() <= probe.max() < 1e3):
                        raise ValueError(name)
                    left.gains.append(gain)
                elif name.startswith("FixBadPixels") and stage < 2:
                    known = False if left.bad_pixels is None else left.bad_pixels
                    values = counts if is_linear or stored is None else stored
                    values = values[: len(counts), : counts.shape[1]]
                    left.bad_pixels = known | _bad_pixels(opcode, values, area)
                elif name in _BY_LINE and stage < 2 and is_linear:
                    _correct_lines(opcode, counts, area, levels if stage else (0, 65535), levels[1])
                elif name in ((), _GEOMETRIC, _SCALE_FREE)[stage]:
                    left.carried.append(opcode)
                else:
                    left.ignored.append(name)
        except InputError:
            raise
        except (struct.error, ValueError, ZeroDivisionError, IndexError):
            left.ignored.append(f"{name}, which is damaged")
    if left.bad_pixels is not None and left.bad_pixels.mean() > _MOST_BAD_SHARE:
        raise InputError(f"its DNG opcodes mark {left.bad_pixels.mean():.0%} of its pixels as bad")
    return left


def _parsed(content: bytes) -> Iterator[_Opcode]:
    position, count = 4, struct.unpack_from(">I", content)[0] if content else 0
    if min(count, len(content) // 16) > _MOST_OPCODES:
        raise InputError(f"a list of its DNG opcodes is past the limit of {_MOST_OPCODES}")
    for _ in range(count):
        code, _, _, length = struct.unpack_from(">4I", content, position)
        whole = content[position : position + 16 + length]
        if len(whole) < 16 + length:
            raise ValueError("truncated")
        yield _Opcode(_NAMES[code - 1] if 0 < code <= len(_NAMES) else f"number {code}", whole)
        position += len(whole)


def _bad_pixels(opcode: _Opcode, counts: np.ndarray, area: Area) -> np.ndarray:
    numbers = np.frombuffer(opcode.body, ">u4").astype(np.int64)
    if opcode.name == "FixBadPixelsConstant":
        return counts == numbers[0]
    _, points, _ = numbers[:3]
    corners = numbers[3 : 3 + 2 * points].reshape(-1, 2)
    boxes = np.concatenate(
        [np.hstack([corners, corners + 1]), numbers[3 + 2 * points :].reshape(-1, 4)]
    )
    boxes = (boxes - 2 * [area.top, area.left]).clip(0, 2 * counts.shape)
    if (boxes[:, 2:] - boxes[:, :2]).clip(0).prod(1).sum() > counts.size:
        raise InputError("its DNG opcode FixBadPixelsList marks more pixels than it has")
    bad = np.zeros(counts.shape, bool)
    for top, left, bottom, right in boxes.tolist():
        bad[top:bottom, left:right] = True
    return bad


def _correct_lines(
    opcode: _Opcode, counts: np.ndarray, area: Area, scale: tuple[float, float], white: float
) -> None:
    """Apply an opcode's offset or gain to each row or column. A clipped count stays clipped."""
    top, left, bottom, right, _, _, *pitch, _ = struct.unpack(">9I", opcode.body[:36])
    if (side := max(bottom, right)) > _LONGEST_SIDE:
        raise InputError(
            f"its DNG opcode {opcode.name} claims a side of {side:,} pixels, past the limit of "
            f"{_LONGEST_SIDE:,}"
        )
    rows, columns = np.arange(top, bottom, pitch[0]), np.arange(left, right, pitch[1])
    values = np.frombuffer(opcode.body[36:], ">f4")
    values = np.broadcast_to(
        values[:, None] if "Row" in opcode.name else values, (len(rows), len(columns))
    )
    rows, columns = rows - area.top, columns - area.left
    inside = [(v >= 0) & (v < side) for v, side in zip((rows, columns), counts.shape, strict=True)]
    place, values = np.ix_(rows[inside[0]], columns[inside[1]]), values[np.ix_(*inside)]
    old, (zero, one) = counts[place], scale
    new = (
        old + values * (one - zero)
        if "Delta" in opcode.name
        else zero + (old - np.float32(zero)) * values
    )
    counts[place] = np.where(old < white, np.rint(new).clip(0, white), old)

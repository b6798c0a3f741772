"""Frames with no header, as a sensor's driver writes them."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csc_hdr.errors import InputError, InputWarning
from csc_hdr.io.files import PathLike, check_pixel_count, reading
from csc_hdr.io.formats.raster import Raster

_KINDS = "raw bin dat dump mipi raw8 raw10 raw12 raw14 raw16"
DUMP_SUFFIXES = frozenset(f".{kind}" for kind in _KINDS.split())
NEEDS_A_SIZE = (
    "not an image or a raw file that LibRaw knows; if it is a sensor's dump with no header, give "
    "--raw-size WIDTH HEIGHT"
)
_MIPI_GROUPS = {10: 4, 12: 2, 14: 4}  # pixels, whose high bytes come before their other bits
_PROBED_ROWS = 64


@dataclass(frozen=True)
class Dump:
    """What is None is worked out from the file."""

    size: tuple[int, int]  # width and height
    bits: int | None = None
    packing: str | None = None
    byte_order: str | None = None
    stride: int | None = None  # bytes from one row to the next

    def __post_init__(self) -> None:
        check_pixel_count(*self.size)
        if self.packing not in (None, "mipi") or self.byte_order not in (None, "little", "big"):
            raise InputError("a dump's packing is mipi or none, and its byte order little or big")
        if self.packing and self.bits not in (None, *_MIPI_GROUPS):
            raise InputError(f"MIPI packs 10, 12 or 14 bits, not {self.bits}")

    def settled(self, path: PathLike) -> tuple["Dump", int]:
        """With all filled in that one file needs; and its number of frames."""
        with reading(path, "a dump"):
            content = np.memmap(path, np.uint8, "r")
            options = [o for o in self._options(len(content)) if o._frame_bytes <= len(content)]
            if not options:
                depth = f"{self.bits}-bit " * bool(self.bits) + "MIPI " * bool(self.packing)
                raise InputError(
                    f"its {len(content):,} bytes are no whole {depth}frames of {self.size[0]}×"
                    f"{self.size[1]}; check --raw-size, --bits, --raw-packing and --raw-stride"
                )
            # Of layouts that give about as smooth a picture, the first is the more usual.
            roughness = np.array([option._roughness(content) for option in options])
            best = options[int(np.argmax(roughness <= 1.1 * roughness.min()))]
            count, spare = divmod(len(content), best._frame_bytes)
        if spare:
            message = f"{path}: its last {spare:,} bytes are no whole frame, and are left out"
            warnings.warn(message, InputWarning, stacklevel=1)
        return best, count

    def read(self, path: PathLike, index: int) -> Raster:
        """A frame of a file for which this is settled."""
        with reading(path, "a dump"):
            start, (_, height) = index * self._frame_bytes, self.size
            content = np.fromfile(Path(path), np.uint8, self._frame_bytes, offset=start)
            pixels = self._unpacked(content.reshape(height, -1))
        return Raster(pixels[..., None], bits=self.bits if self.packing else None)

    @property
    def _row_bytes(self) -> int:
        if not self.packing:
            return self.size[0] * (1 if self.bits == 8 else 2)
        assert self.bits is not None
        group = _MIPI_GROUPS[self.bits]
        return -(-self.size[0] // group) * group * self.bits // 8

    @property
    def _frame_bytes(self) -> int:
        return self.size[1] * (self.stride or self._row_bytes)

    def _options(self, length: int) -> list["Dump"]:
        depths = [self.bits] if self.bits else [*_MIPI_GROUPS] if self.packing else [8, 16]
        options = []
        for bits in depths:
            row = replace(self, bits=bits)._row_bytes
            all_rows, spare = divmod(length, self.size[1])
            counts = range(all_rows // row, 0, -1) if not spare else ()
            strides = [all_rows // count for count in counts if all_rows % count == 0][:4]
            orders = (
                [self.byte_order]
                if self.byte_order or bits == 8 or self.packing
                else ["little", "big"]
            )
            options += [
                replace(self, bits=bits, stride=stride, byte_order=order)
                for stride in ([self.stride] if self.stride else strides)
                for order in orders
                if stride >= row
            ]
        return options

    def _roughness(self, content: np.ndarray) -> float:
        """Steps between pixels of one colour and exposure, over their spread."""
        assert self.stride is not None
        rows = content[: self._frame_bytes].reshape(self.size[1], -1)
        middle = max(0, (len(rows) - _PROBED_ROWS) // 2)
        pixels = self._unpacked(rows[middle : middle + _PROBED_ROWS]).astype(np.float32)
        if min(pixels.shape) <= 4:
            return 0.0
        # Of two bytes, one has few values or is mostly noise; of two pixels, neither.
        counts = [len(np.unique(pixels[:, first::2])) for first in (0, 1)]
        if self.bits == 8 and (4 * min(counts) < max(counts) or min(counts) == 1):
            return 9.0
        steps = np.abs(pixels[4:, 4:] - pixels[:-4, 4:]) + np.abs(pixels[4:, 4:] - pixels[4:, :-4])
        spread = np.mean([pixels[row::4, column::4].std() for row, column in np.ndindex(4, 4)])
        return float(steps.mean() / (spread + 1e-9))

    def _unpacked(self, rows: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(rows[:, : self._row_bytes])
        if not self.packing:
            wide = ">u2" if self.byte_order == "big" else "<u2"
            return rows if self.bits == 8 else rows.view(wide).astype(np.uint16)
        assert self.bits is not None
        group, extra = _MIPI_GROUPS[self.bits], self.bits - 8
        groups = rows.reshape(len(rows), -1, group * self.bits // 8)
        low = sum(
            groups[..., [i]].astype(np.uint32) << 8 * (i - group)
            for i in range(group, groups.shape[2])
        )
        low = low >> extra * np.arange(group, dtype=np.uint32) & 2**extra - 1
        pixels = groups[..., :group].astype(np.uint16) << extra | np.asarray(low, np.uint16)
        return pixels.reshape(len(rows), -1)[:, : self.size[0]]

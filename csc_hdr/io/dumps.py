"""Frames with no header, as a sensor's driver writes them."""

from dataclasses import dataclass

import numpy as np

from csc_hdr.core.errors import InputError, setting
from csc_hdr.io import packings
from csc_hdr.io.files import PathLike, check_pixel_count, reading
from csc_hdr.io.formats.raster import Raster

_KINDS = "raw bin dat dump mipi raw8 raw10 raw12 raw14 raw16"
DUMP_SUFFIXES = frozenset(f".{kind}" for kind in _KINDS.split())
NEEDS_A_SIZE = (
    "not an image or a raw file that LibRaw knows; if it is a sensor's dump with no header, give "
    "its width and height as `raw_size`"
)


@dataclass(frozen=True)
class Dump:
    """The layout of a file. `dump_layouts.settle` fills in what is None."""

    size: tuple[int, int]  # width and height
    bits: int | None = None
    packing: str | None = None
    byte_order: str | None = None
    stride: int | None = None  # bytes from one row to the next
    offset: int | None = None  # bytes before the first frame
    padding_rows: int | None = None  # after each frame

    def __post_init__(self) -> None:
        check_pixel_count(*self.size)
        if self.packing not in packings.DEPTHS:
            names = ", ".join(filter(None, packings.DEPTHS))
            raise InputError(f"a dump's packing is {names} or none, not {self.packing!r}")
        if self.byte_order not in (None, "little", "big"):
            raise InputError(f"a dump's byte order is little or big, not {self.byte_order!r}")
        if self.bits is not None and self.bits not in (depths := packings.DEPTHS[self.packing]):
            listed = (
                f"{depths[0]} to {depths[-1]}" if len(depths) > 3 else " or ".join(map(str, depths))
            )
            raise InputError(f"{self.packing or 'a dump'} holds {listed} bits, not {self.bits}")
        if min(self.offset or 0, self.padding_rows or 0) < 0:
            raise InputError("a dump's offset and its padding rows cannot be negative")

    @property
    def row_bytes(self) -> int:
        """The bytes of one row, without padding."""
        return packings.row_bytes(self.size[0], self.bits or 16, self.packing)

    @property
    def is_one_stream(self) -> bool:
        """Whether rows may start inside a byte, as those of a bit stream with no stride do."""
        is_stream = self.packing in ("lsb", "msb") and self.stride is None
        return is_stream and self.size[0] * (self.bits or 16) % 8 != 0

    @property
    def frame_bytes(self) -> int:
        rows = self.size[1] + (self.padding_rows or 0)
        if self.is_one_stream:
            return packings.row_bytes(self.size[0] * rows, self.bits or 16, self.packing)
        return rows * (self.stride or self.row_bytes)

    @property
    def last_frame_bytes(self) -> int:
        """The fewest bytes that hold the last frame, whose final padding a driver may leave out."""
        if self.is_one_stream:
            return self.frame_bytes
        return (self.size[1] - 1) * (self.stride or self.row_bytes) + self.row_bytes

    def frames_in(self, length: int) -> tuple[int, int]:
        """Count the frames in so many bytes after the offset, and the bytes that are left over."""
        count = (length - self.last_frame_bytes) // self.frame_bytes + 1
        return count, max(0, length - count * self.frame_bytes)

    @property
    def settings(self) -> str:
        """The settings that state this layout."""
        values = {
            "raw_size": self.size,
            "bits": self.bits,
            "raw_packing": self.packing,
            "raw_byte_order": self.byte_order,
            "raw_stride": self.stride,
            "raw_offset": self.offset,
            "raw_padding_rows": self.padding_rows,
        }
        return " ".join(setting(name, value) for name, value in values.items() if value)

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        return packings.unpack(rows, self.size[0], self.bits or 16, self.packing, self.byte_order)

    def read(self, path: PathLike, index: int) -> Raster:
        with reading(path, "a dump"):
            (width, height), start = self.size, (self.offset or 0) + index * self.frame_bytes
            content = np.zeros(self.frame_bytes, np.uint8)
            with open(path, "rb") as file:
                file.seek(start)
                if file.readinto(content.data) < self.last_frame_bytes:
                    raise InputError("truncated while it was being read")
            if self.is_one_stream:
                pixels = packings.unpack(
                    content[None], width * height, self.bits or 16, self.packing
                )
            else:
                pixels = self.unpack(content.reshape(-1, self.stride or self.row_bytes)[:height])
        return Raster(pixels.reshape(height, width, 1), bits=self.bits if self.packing else None)

"""Encoding the top of a large DNG while the rest of its picture is solved."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.core.threads import workers
from csc_hdr.raw.dng_output import Scale, Start, keeps_the_area, mosaic_in_file
from csc_hdr.raw.dng_tiles import encoded, tile_size
from csc_hdr.raw.opcodes import Area
from csc_hdr.raw.shots import RawShot


class Draft:
    """Keeps tiles in a nameless file, so that a result which then fails its check leaves nothing.

    It guesses the scale, which is right unless something is brighter than a clipped lamp. Pixels
    must be square. Whatever it does not finish is left to `write_dng`, its errors too.
    """

    def __init__(self, shot: RawShot, colour: bool, cfa: ColourArray | None, folder: Path) -> None:
        development, size = shot.development, shot.capture.shape[2:]
        self._stops = Scale.of(development, shot.tags).stops
        self._colour, self._cfa = colour, cfa and mosaic_in_file(cfa, development)
        self._development, self._area, self._window = development, Area(0, 0, *size), (0, 0, *size)
        if (area := development.area) and (crop := development.crop):
            self._area = area
            self._window = (0, 0, *area[2:]) if keeps_the_area(development) else crop
        self._tile, self._rows = tile_size(self._window[2:]), 0
        self._file, self._lengths = tempfile.TemporaryFile(dir=folder), list[int]()  # noqa: SIM115
        self._writer, self._is_open = workers(1, 1), True

    def advance(self, radiance: Tensor, solved_rows: int) -> None:
        """Take note that so many rows of the capture's (1, C, H, W) radiance are final."""
        self._writer.submit(self._encode, radiance[..., :solved_rows, :])

    def stop(self) -> None:
        self._is_open = False
        self._writer.shutdown(cancel_futures=True)

    def close(self) -> None:
        self.stop()
        self._file.close()

    def start(self) -> Start:
        """Return what was encoded before `stop`."""
        return Start(self._stops, self._rows, self._tiles())

    def _tiles(self) -> Iterator[bytes]:
        self._file.seek(0)
        yield from map(self._file.read, self._lengths)

    def _encode(self, solved: Tensor) -> None:
        (top, left, height, width), rows = self._window, self._tile[0]
        while self._is_open and self._rows + rows <= height:
            first = top + self._rows - self._area.top
            if first + rows > solved.shape[2]:
                return
            first, last = max(0, first), first + rows
            corner, area = self._development.corner, self._area
            own = replace(
                self._development,
                corner=(corner[0] + first, corner[1]),
                area=area._replace(top=area.top + first),
            )
            strip = own.corrected(solved[..., first:last, :].to("cpu", copy=True), self._colour)
            strip = own.window(strip, top + self._rows, left, rows, width).expand(1, 3, -1, -1)
            planes = self._cfa.sample(strip)[0] if self._cfa else strip[0]
            self._file.seek(sum(self._lengths))
            tiles = encoded(planes, self._stops, self._tile, threads=1)
            self._lengths += [self._file.write(tile) for tile in tiles]
            self._rows += rows

"""`csc-hdr calibrate`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from csc_hdr.calibration.flat_field import calibrate
from csc_hdr.camera.calibration import COLOURS
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask
from csc_hdr.cli.sources import dump_of
from csc_hdr.core.errors import InputError, blame
from csc_hdr.io.calibrations import write_calibration
from csc_hdr.io.camera_texts import parse_response
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import check_output
from csc_hdr.io.windows import Selection
from csc_hdr.raw.reader import CaptureReader


def run(args: Namespace) -> None:
    stated = {
        "mask": Mask("interleaved", (1,)),
        "bits": args.bits,
        "response": args.response and parse_response(args.response, args.bits),
    }
    reader = CaptureReader(
        {name: value for name, value in stated.items() if value}
        | ({"bayer": None if args.bayer == "NONE" else args.bayer} if args.bayer else {}),
        dump=dump_of(args),
        selection=Selection(args.crop and tuple(args.crop)),
        colours={name: getattr(args, name) for name in COLOURS},
    )
    flats, darks = (find_files(given, reader.suffixes) for given in (args.flats, args.darks))
    check_output(args.output, [*flats, *darks, args.response])

    def read(path: Path, index: int | None) -> Capture:
        with blame(path):
            return reader.as_stated((path, index)).capture

    # The last flat is the brightest, and so shows the bit depth and the padding best.
    sample = read(*list(reader.places_in(flats))[-1])
    reader.camera["bits"], white = sample.bits, float(sample.white.min())

    def frames(paths: list[Path]) -> Iterator[Tensor]:
        for path, index in reader.places_in(paths):
            image = read(path, index).image
            if image.shape != sample.image.shape:
                raise InputError(f"{path}: differs in size or channels from {flats[-1]}")
            yield image[0]

    settings = (sample.response, sample.bits, sample.bayer, white)
    found = calibrate(frames(flats), frames(darks), *settings)
    write_calibration(args.output, replace(found, **reader.colours))  # type: ignore[arg-type]
    print(
        f"wrote {args.output}: black level {found.black_level:.4g}, "
        f"shot noise {found.shot_noise:.3g}, read noise {found.read_noise:.3g}, "
        f"{int(found.dead.any(0).sum())} dead pixels"
    )

"""`csc-hdr calibrate`."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from csc_hdr.calibration.flat_field import calibrate
from csc_hdr.cli.cameras import parse_response
from csc_hdr.errors import InputError
from csc_hdr.io.calibrations import write_calibration
from csc_hdr.io.captures import read_capture
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import check_output


def run(args: Namespace) -> None:
    flats, darks = find_files(args.flats), find_files(args.darks)
    check_output(args.output, [*flats, *darks, args.response])
    stated = {
        "bits": args.bits,
        "bayer": args.bayer,
        "response": args.response and parse_response(args.response),
    }
    stated = {name: value for name, value in stated.items() if value}
    # The last flat is the brightest, and so shows the bit depth best.
    sample = read_capture(flats[-1], **stated)
    stated["bits"] = sample.bits

    def frames(paths: list[Path]) -> Iterator[Tensor]:
        for path in paths:
            image = read_capture(path, **stated).image
            if image.shape != sample.image.shape:
                raise InputError(f"{path}: differs in size or channels from {flats[-1]}")
            yield image[0]

    found = calibrate(frames(flats), frames(darks), sample.response, sample.bits, sample.bayer)
    write_calibration(args.output, found)
    print(
        f"wrote {args.output}: black level {found.black_level:.4g}, "
        f"shot noise {found.shot_noise:.3g}, read noise {found.read_noise:.3g}, "
        f"{int(found.dead.any(0).sum())} dead pixels"
    )

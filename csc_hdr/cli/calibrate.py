"""`csc-hdr calibrate`."""

from argparse import Namespace

from csc_hdr.jobs.calibrate import calibrate_files
from csc_hdr.jobs.settings import ReadSettings


def run(args: Namespace) -> None:
    found = calibrate_files(args.flats, args.darks, args.output, ReadSettings.among(vars(args)))
    assert found.dead is not None
    print(
        f"wrote {args.output}: black level {found.black_level:.4g}, "
        f"shot noise {found.shot_noise:.3g}, read noise {found.read_noise:.3g}, "
        f"{int(found.dead.any(0).sum())} dead pixels"
    )

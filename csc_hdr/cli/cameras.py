"""Camera flags as arguments of `CodedCamera`."""

from argparse import Namespace
from typing import Any

from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.camera_texts import parse_mask, parse_psf, parse_response


def camera_arguments(args: Namespace) -> dict[str, Any]:
    """Merge the camera's arguments from `--calibration` with those of the flags, which win."""
    measured = read_calibration(args.calibration).arguments(tiled=True) if args.calibration else {}
    return measured | stated_arguments(args)


def stated_arguments(args: Namespace) -> dict[str, Any]:
    stated: dict[str, Any] = {}
    if args.mask or args.mask_block or args.mask_seed is not None:
        stated["mask"] = parse_mask(args.mask or "four-exposure", args.mask_block, args.mask_seed)
    if args.psf:
        stated["psf"] = parse_psf(args.psf)
    if args.response:
        stated["response"] = parse_response(args.response, args.bits)
    if args.noise:
        stated["shot_noise"], stated["read_noise"] = args.noise
    if args.sensor_range:
        stated["sensor_range"] = tuple(args.sensor_range)
    if getattr(args, "metering", None):
        stated["metering"] = args.metering
    if args.bayer:
        stated["bayer"] = None if args.bayer == "NONE" else args.bayer
    return stated | {
        name: value
        for name in ("bits", "black_level", "white_level", "coded_by")
        if (value := getattr(args, name)) is not None
    }


def camera_files(args: Namespace) -> list[Any]:
    """Return the flags' values that may name input files."""
    response = args.response and args.response.removeprefix("inverse:")
    return [args.mask, args.psf, response, args.calibration, getattr(args, "bad_pixels", None)]

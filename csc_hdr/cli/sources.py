"""The command's flags as a reader of captures."""

from argparse import Namespace
from typing import Any

from csc_hdr.cli.cameras import stated_arguments
from csc_hdr.errors import InputError
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.dumps import Dump
from csc_hdr.io.windows import Selection
from csc_hdr.raw.reader import CaptureReader


def dump_of(args: Namespace) -> Dump | None:
    if args.raw_size:
        layout = (args.raw_packing, args.raw_byte_order, args.raw_stride)
        return Dump(tuple(args.raw_size), args.bits, *layout)
    if args.raw_packing or args.raw_byte_order or args.raw_stride:
        raise InputError("a dump with no header needs --raw-size WIDTH HEIGHT")
    return None


def reader_of(args: Namespace) -> CaptureReader:
    auto = {"mask": "auto"} if (args.mask or "").lower() == "auto" else {}
    if auto and (args.mask_block or args.mask_seed is not None):
        raise InputError("--mask auto takes neither --mask-block nor --mask-seed")
    dual_iso: dict[str, Any] = {
        name.removeprefix("iso_"): tuple(value) if isinstance(value, list) else value
        for name, value in vars(args).items()
        if name.startswith("iso_") and value is not None
    }
    return CaptureReader(
        stated_arguments(Namespace(**vars(args) | dict.fromkeys(auto))) | auto,
        calibration=args.calibration and read_calibration(args.calibration),
        dual_iso=dual_iso,
        exact=args.no_self_calibration,
        dump=dump_of(args),
        selection=Selection(args.crop and tuple(args.crop), args.bad_pixels),
    )

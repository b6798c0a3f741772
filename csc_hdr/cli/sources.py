"""The command's flags as a reader of captures."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from csc_hdr.camera.calibration import COLOURS
from csc_hdr.cli.cameras import stated_arguments
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.discovery import find_files
from csc_hdr.io.dumps import Dump
from csc_hdr.io.files import caseless
from csc_hdr.io.images import FORMATS
from csc_hdr.io.records import is_a_result
from csc_hdr.io.windows import Selection
from csc_hdr.raw.reader import CaptureReader


def dump_of(args: Namespace) -> Dump | None:
    names = ("packing", "byte_order", "stride", "offset", "padding_rows")
    layout = {name: getattr(args, f"raw_{name}") for name in names}
    if not args.raw_size and any(layout.values()):
        raise InputError("a dump with no header needs --raw-size WIDTH HEIGHT")
    return Dump(tuple(args.raw_size), args.bits, **layout) if args.raw_size else None


def captures_in(args: Namespace, reader: CaptureReader) -> list[Path]:
    """Find the inputs and their subfolders' files, except earlier results and a card's JPEGs."""
    output, darks = args.output.resolve(), {path.resolve() for path in reader.darks}
    found = find_files(args.inputs, reader.suffixes, lambda folder: folder.resolve() != output)
    named = {Path(source) for source in args.inputs}
    found = [
        path
        for path in found
        if path in named
        or not (path.resolve() in darks or (_is_in_a_subfolder(path, named) and is_a_result(path)))
    ]
    raws = {caseless(path.with_suffix("")) for path in found if reader.is_raw(path)}
    jpegs = [path for path in found if raws and FORMATS.get(path.suffix.lower()) == "jpeg"]
    for path in (path for path in jpegs if caseless(path.with_suffix("")) not in raws):
        warnings.warn(f"{path}: is left out, as a JPEG among raw files", InputWarning, stacklevel=1)
    left_out = set(jpegs)
    if not (found := [path for path in found if path not in left_out]):
        raise InputError(f"{args.inputs[0]}: no captures found")
    return found


def _is_in_a_subfolder(path: Path, named: set[Path]) -> bool:
    return path.parent not in named and not named.isdisjoint(path.parents)


def reader_of(args: Namespace) -> CaptureReader:
    auto = {"mask": "auto"} if (args.mask or "").lower() == "auto" else {}
    if auto and (args.mask_block or args.mask_seed is not None):
        raise InputError("--mask auto takes neither --mask-block nor --mask-seed")
    dual_iso: dict[str, Any] = {
        name.removeprefix("iso_"): tuple(value) if isinstance(value, list) else value
        for name, value in vars(args).items()
        if name.startswith("iso_") and value is not None
    }
    reader = CaptureReader(
        stated_arguments(Namespace(**vars(args) | dict.fromkeys(auto))) | auto,
        calibration=args.calibration and read_calibration(args.calibration),
        dual_iso=dual_iso,
        exact=args.no_self_calibration,
        dump=dump_of(args),
        selection=Selection(args.crop and tuple(args.crop), args.bad_pixels),
        colours={name: getattr(args, name, None) for name in COLOURS},
    )
    reader.darks = find_files(args.dark or (), reader.suffixes)
    return reader

"""Groups of flags that several commands take."""

import argparse
import math
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

from csc_hdr.methods.names import PRESETS


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def positive_float(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def frame_rate(text: str) -> Fraction:
    with suppress(ValueError, ZeroDivisionError):
        if 0.01 <= (rate := Fraction(text)) <= 1000:
            return rate
    raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 25 or 24000/1001")


def exposure(text: str) -> float | str:
    if text != "each" and not -40 <= float(text) <= 40:
        raise argparse.ArgumentTypeError(f"{text!r} is not from -40 to 40 stops")
    return text if text == "each" else float(text)


def frames(text: str) -> slice:
    first, colon, last = text.partition(":")
    if not (colon and all(part.isdecimal() for part in (first or "0", last or "0"))):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 100:250")
    return slice(int(first or 0), int(last) if last else None)


def gigabytes(text: str) -> float:
    return positive_float(text) * 1e9


def levels(text: str) -> float | tuple[float, ...]:
    numbers = tuple(map(float, text.split(",")))
    return numbers[0] if len(numbers) == 1 else numbers


def new_parser(description: str | None, prog: str | None = None) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a later release adds a flag.
    return argparse.ArgumentParser(prog=prog, description=description, allow_abbrev=False)


def add_sensor_options(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--response",
        metavar="CURVE",
        help="gamma:G, srgb, linear, FILE, FILE:NAME or inverse:FILE",
    )
    group.add_argument("--bits", type=int, metavar="N", help="sensor bit depth, 8 to 24")
    group.add_argument(
        "--bayer",
        metavar="PATTERN",
        help="the colour array: RGGB, BGGR, GRBG or GBRG; quad-RGGB, nona-RGGB or 4x4-RGGB and so "
        "on, for colours in groups; x-trans, RGBW, RCCB or RYYCy; a file of a (3, h, w) tile; or "
        "none for a grey sensor",
    )


def add_camera_options(parser: argparse.ArgumentParser, use: str = "simulated") -> None:
    """Add the flags of a `simulated` or `built in` camera, or one whose files are `read`."""
    read = use == "read"
    defaults = {
        "simulated": "by default the paper's: four-exposure, gaussian:0.6, gamma:2.2 and 8 bits",
        "built in": "the mask is needed; a mosaic is linear, and no blur is undone unless stated",
        "read": "what is left out is estimated, or asked for; no blur is undone unless stated",
    }
    group = parser.add_argument_group(f"camera ({defaults[use]})")
    group.add_argument(
        "--mask",
        help="a file, which repeats if it is at most 16×16, or KIND[:LEVELS]: "
        "four-exposure, binary, gaussian, uniform, "
        "2x2:1,1/8,1/64,1/2, quad-bayer:… (a level for each Bayer cell, which is not the mask of a "
        "Quad Bayer sensor), rows:1,1/8, dual-iso:…, zigzag:1,1/16 or none"
        + ("; auto insists on finding a periodic one" if read else ""),
    )
    group.add_argument(
        "--mask-block", type=positive_int, metavar="N", help="side of the mask's cells in pixels"
    )
    group.add_argument(
        "--mask-seed", type=int, metavar="N", help="seed of a random mask (default 0)"
    )
    group.add_argument("--psf", help="a file, gaussian:SIGMA or none")
    add_sensor_options(group)
    group.add_argument(
        "--sensor-range", type=float, nargs=2, metavar=("LO", "HI"), help="in the scene's units"
    )
    group.add_argument(
        "--noise",
        type=float,
        nargs=2,
        metavar=("SHOT", "READ"),
        help="variance at full scale and dark deviation, with full scale as 1",
    )
    group.add_argument("--black-level", type=float, metavar="X", help="as a fraction of full scale")
    group.add_argument(
        "--white-level", type=float, metavar="X", help="where the sensor clips, likewise"
    )
    group.add_argument(
        "--coded-by",
        choices=("attenuation", "time"),
        help="time if the mask's levels are exposure times, so that pixels see motion differently"
        + " (default: attenuation, unless the picture shows motion)" * read,
    )
    if use == "simulated":
        group.add_argument(
            "--metering",
            choices=("paper", "highlights"),
            help="clip the fewest values (default), or expect the least visible error",
        )
    if read:
        group.add_argument(
            "--no-self-calibration",
            action="store_false",
            dest="self_calibration",
            help="take the flags as exact, and estimate nothing but an unknown mask",
        )
        group.add_argument(
            "--bad-pixels",
            type=Path,
            metavar="FILE",
            help="pixels to fill in: a list of columns and rows, a picture, or MLV App's .fpm",
        )
        group.add_argument(
            "--dark",
            nargs="+",
            metavar="FRAMES",
            help="taken alike with the lens capped; their mean is subtracted",
        )
        add_file_options(parser)
    group.add_argument(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="from `csc-hdr calibrate` or --save-calibration; other flags override it",
    )


def add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("dumps with no header, and cropping")
    group.add_argument("--raw-size", type=positive_int, nargs=2, metavar=("WIDTH", "HEIGHT"))
    group.add_argument(
        "--raw-packing",
        choices=("mipi", "lsb", "msb", "gige", "pisp"),
        help="MIPI CSI-2; a bit stream, lowest or highest bit first; GigE Vision's Packed; or the "
        "Raspberry Pi 5's compression (default: 1, 2 or 4 bytes a pixel)",
    )
    group.add_argument("--raw-byte-order", choices=("little", "big"), help="default: inferred")
    evident = "(default: no padding, unless it is evident)"
    group.add_argument(
        "--raw-stride", type=positive_int, metavar="BYTES", help=f"of a row {evident}"
    )
    group.add_argument(
        "--raw-padding-rows", type=int, metavar="N", help=f"after each frame {evident}"
    )
    group.add_argument("--raw-offset", type=int, metavar="BYTES", help="before the first frame")
    group.add_argument(
        "--crop",
        type=int,
        nargs=4,
        metavar=("LEFT", "TOP", "WIDTH", "HEIGHT"),
        help="keeps the phase of mask and mosaic (default: all but constant padding)",
    )


def balance(text: str) -> float | str:
    return text if text == "auto" else positive_float(text)


def add_colour_options(group: argparse._ActionsContainer, of_a_picture: bool = False) -> None:
    gains = "three gains, for red, green and blue, which a calibration keeps"
    group.add_argument(
        "--white-balance",
        type=balance if of_a_picture else positive_float,
        nargs="+" if of_a_picture else 3,
        metavar="X",
        help=f"in place of a file's: kelvin, auto, or {gains}" if of_a_picture else gains,
    )
    group.add_argument(
        "--color-matrix",
        type=float,
        nargs=9,
        metavar="X",
        help="row by row, from white-balanced values to linear sRGB; a calibration keeps it",
    )


def add_hardware_options(parser: argparse.ArgumentParser, accelerator: bool = True) -> None:
    group = parser.add_argument_group("hardware")
    if accelerator:
        group.add_argument("--accelerator", default="auto", help="auto, cpu, cuda or mps")
    group.add_argument(
        "--devices", type=positive_int, default=1, metavar="N", help="processes on each machine"
    )
    group.add_argument("--num-nodes", type=positive_int, default=1, metavar="N", help="machines")


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--filters", type=Path, metavar="FILE", help="a filter bank for log-admm, admm and paper"
    )
    parser.add_argument(
        "--iterations", type=positive_int, metavar="N", help="for log-admm, admm and paper"
    )
    add_model_options(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", type=Path, metavar="FILE", help="a trained model for unrolled")
    parser.add_argument(
        "--preset", choices=PRESETS, help="of unrolled: fast gives up a little quality for speed"
    )


def solver_arguments(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("filters", "iterations", "weights", "preset")}

"""The commands, and the flags of each."""

import argparse
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.options import positive_float
from csc_hdr.jobs.names import COLOUR_SPACES, FORMATS, RUNTIMES, TRANSFERS
from csc_hdr.methods.names import DEFAULT_NEIGHBOURS, METHODS

_SOURCES = "a file; or a folder, a glob or numbered frames such as shot_%%04d.png"


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("demo"), metavar="DIR", help="default %(default)s"
    )
    parser.add_argument("--method", choices=METHODS, default="unrolled")


def _sequence(parser: argparse.ArgumentParser, name: str, output: str) -> None:
    parser.add_argument("inputs", nargs="+", metavar=name, help=_SOURCES)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help=f"{output}; a folder for several inputs"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="redo finished frames, and replace other files of the same name; but never an input, "
        "a camera's raw file or clip, or anything else in an input folder",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _simulate(parser: argparse.ArgumentParser) -> None:
    _sequence(parser, "SCENE", "a PNG, which carries its calibration")
    parser.add_argument("--layer", help="the EXR layer or part to read")
    parser.add_argument(
        "--dynamic-range",
        type=positive_float,
        metavar="X",
        help="hi / lo when metering (default 1000)",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    motion = parser.add_argument_group(
        "motion (with --coded-by time and one PNG as output, several scenes are its sub-frames)"
    )
    motion.add_argument(
        "--pan",
        type=float,
        nargs=2,
        metavar=("RIGHT", "DOWN"),
        help="pixels that the scene moves during the longest exposure",
    )
    motion.add_argument(
        "--align",
        choices=("start", "centre", "end"),
        help="the moment that all exposures share (default start)",
    )
    options.add_camera_options(parser)


def _denoise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--denoise",
        type=float,
        default=1.0,
        metavar="X",
        help="from 0, which keeps all of the sensor's grain in the brightness, to 1 (default)",
    )


def _readings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several readings")
    group.add_argument(
        "--neighbours",
        type=int,
        metavar="N",
        help=f"the frames on each side that a clip's frame uses (default {DEFAULT_NEIGHBOURS}, for "
        "unrolled and log-admm)",
    )
    group.add_argument(
        "--merge",
        action="store_true",
        help="make one picture of all inputs, in the first one's view: a burst or a bracket",
    )
    group.add_argument(
        "--staggered",
        type=int,
        nargs="+",
        metavar="ROWS",
        help="for rows that take turns among exposures: the rows by which the second one, and any "
        "third, starts after the first",
    )


def _reconstruct(parser: argparse.ArgumentParser) -> None:
    _sequence(
        parser,
        "CODED",
        "EXR, Radiance, PFM, TIFF, .npy, linear DNG, Ultra HDR JPEG, or HDR video as .mp4 or .mov",
    )
    parser.add_argument(
        "--format",
        default="exr",
        choices=FORMATS,
        help="of the files in an output folder; with mp4 or mov, each clip gives a video and each "
        "still a JPEG",
    )
    parser.add_argument(
        "--frames", type=options.frames, metavar="A:B", help="of each clip, from A up to but not B"
    )
    parser.add_argument(
        "--force", action="store_true", help="write a result even though it fails its check"
    )
    parser.add_argument(
        "--private-tags",
        action="store_true",
        help="keep the position, the serial numbers and the owner in JPEGs",
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="fail a frame even on a doubt that does its result no harm",
    )
    parser.add_argument(
        "--exposure",
        type=options.exposure,
        metavar="STOPS",
        help="of video, JPEGs and previews: radiance times 2^STOPS has white at 1 (default: one is "
        "chosen for each sequence, and for each still); each lets every picture have its own",
    )
    parser.add_argument(
        "--fps", type=options.frame_rate, metavar="RATE", help="of a video (default: the source's)"
    )
    parser.add_argument(
        "--transfer",
        choices=TRANSFERS,
        help="of a video: pq for HDR10 (default), hlg, or sdr for Rec. 709 with the JPEGs' curve",
    )
    parser.add_argument(
        "--mosaic-dng", action="store_true", help="write DNGs as a Bayer mosaic, and not as RGB"
    )
    parser.add_argument("--half", action="store_true", help="write 16-bit floats to an EXR")
    parser.add_argument(
        "--preview",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="also write a tone-mapped picture, by default beside the output",
    )
    parser.add_argument(
        "--method",
        choices=METHODS,
        help="default unrolled, or log-admm with --filters",
    )
    options.add_solver_options(parser)
    _denoise(parser)
    _readings(parser)
    parser.add_argument(
        "--memory",
        type=options.gigabytes,
        dest="memory_budget",
        metavar="GB",
        help="working memory; larger images are tiled (default 1, or a fifth of a GPU's)",
    )
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
    parser.add_argument(
        "--runtime",
        choices=RUNTIMES,
        help="of unrolled: openvino may be quicker on long clips, if the CPU has bfloat16",
    )
    parser.add_argument(
        "--save-calibration",
        type=Path,
        metavar="FILE.npz",
        help="keep the calibration that was used",
    )
    options.add_camera_options(parser, use="read")
    colour = parser.add_argument_group("colour")
    colour.add_argument(
        "--color-space",
        choices=COLOUR_SPACES,
        default="srgb",
        help="linear, and tagged in an EXR; camera skips white balance and the colour matrix",
    )
    options.add_colour_options(colour, of_a_picture=True)
    raw = parser.add_argument_group(
        "raw files (by default, the pattern and all levels are estimated from the data)"
    )
    raw.add_argument(
        "--iso-phase",
        type=int,
        choices=range(4),
        help="the first row, modulo 4, of a high-ISO pair",
    )
    raw.add_argument(
        "--iso-ratio", type=positive_float, metavar="X", help="high gain over low gain"
    )
    raw.add_argument(
        "--iso-black",
        type=options.levels,
        metavar="COUNTS",
        help="black at the low ISO: one level, or four with commas in the mosaic's order",
    )
    raw.add_argument(
        "--iso-black-offset",
        type=options.levels,
        metavar="COUNTS",
        help="high-ISO black minus low-ISO black, likewise",
    )
    for name, unit in (
        ("white", "counts; each one level, or R,G,B"),
        ("shot-noise", "variance per count"),
        ("read-noise", "counts"),
    ):
        raw.add_argument(
            f"--iso-{name}",
            type=options.levels if name == "white" else float,
            nargs=2,
            metavar=("LOW", "HIGH"),
            help=f"of each ISO, in {unit}",
        )
    options.add_hardware_options(parser, accelerator=False)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--flats",
        nargs="+",
        required=True,
        metavar="FRAMES",
        help="an evenly lit field, from dim to bright",
    )
    parser.add_argument(
        "--darks", nargs="+", required=True, metavar="FRAMES", help="with the lens capped"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.npz")
    options.add_sensor_options(parser)
    options.add_colour_options(parser)
    options.add_file_options(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, help="FILE.onnx or FILE.pt2")
    parser.add_argument(
        "--channels", type=int, choices=(1, 3), help="default 1 for a mosaic, and otherwise 3"
    )
    options.add_model_options(parser)
    _denoise(parser)
    options.add_camera_options(parser, use="built in")


def _check_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cuda", help="cuda (default), cuda:N, mps or cpu")
    parser.add_argument(
        "--size", type=options.positive_int, default=512, metavar="N", help="of the scene (512)"
    )


def _preview(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="an HDR image; a capture for --view clipping")
    parser.add_argument("-o", "--output", type=Path, required=True, help="PNG or JPEG")
    views = (
        "tone-map",
        "slices",
        "false-color",
        "scanline",
        "error",
        "ssim",
        "clipping",
        "ultra-hdr",
    )
    parser.add_argument("--view", choices=views, default="tone-map")
    parser.add_argument(
        "--reference",
        type=Path,
        metavar="FILE",
        help="the truth: needed for error and ssim, and sets the curve or scale of the others",
    )
    parser.add_argument("--layer", help="the EXR layer or part to read")
    parser.add_argument(
        "--row", type=int, metavar="N", help="of the scanline (default: the middle)"
    )
    parser.add_argument("--stops", type=float, nargs="+", metavar="EV", help="of the slices")
    parser.add_argument("--display-peak", type=positive_float, default=200.0, metavar="CD_M2")
    parser.add_argument("--display-black", type=float, default=0.8, metavar="CD_M2")
    parser.add_argument("--ambient", type=float, default=60.0, metavar="LUX")
    options.add_camera_options(parser, use="read")


def _compress(parser: argparse.ArgumentParser) -> None:
    _decompress(parser)
    parser.add_argument(
        "--quality", type=float, default=50.0, metavar="Q", help="1 to 100 (default 50)"
    )
    parser.add_argument("--layer", help="the EXR layer or part to read")


def _decompress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--filters", type=Path, metavar="FILE", help="the filter bank (default: the shipped one)"
    )


COMMANDS = {
    "demo": (_demo, "draw a scene, capture it, reconstruct it and score the result"),
    "simulate": (_simulate, "photograph HDR scenes with a coded camera"),
    "reconstruct": (
        _reconstruct,
        "recover HDR images from coded images, sensor dumps or raw files",
    ),
    "calibrate": (_calibrate, "measure a masked camera from flat-field and dark frames"),
    "export": (_export, "write the trained solver for one camera, as ONNX or for torch.export"),
    "preview": (_preview, "make a picture of an HDR image"),
    "compress": (_compress, "store an HDR image as sparse maps"),
    "decompress": (_decompress, "restore a compressed image"),
    "check-device": (_check_device, "compare a GPU with the CPU, and print a report"),
}

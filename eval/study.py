"""Run a study; `--help` lists them. Each is the module of its name in `studies/`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.methods.names import METHODS

STUDIES = {
    "banks": "Compare random and learned banks of filters under log-admm.",
    "calibration": "Measure what a wrong calibration costs, and what self-calibration wins back.",
    "cameras": "Compare the presets with interpolation across masks, PSFs, noise and mosaics.",
    "colour_arrays": "Score each named colour array under noisy row pairs.",
    "compression": "Plot rate against distortion, beside DWAA and JPEG on log radiance (§5).",
    "corrections": "Leave out each of the trained solver's two last steps.",
    "demosaicking": "Demosaic photographs, beside Menon's method and DemosaicNet if installed.",
    "dim_scenes": "Score scenes far under saturation, on quiet and on noisy sensors.",
    "dual_iso": "Compare the estimate of a simulated dual-ISO sensor with the true one.",
    "flat_colours": "Measure the grid and the border's error in flat colours under a mosaic.",
    "flicker": "Measure flicker on a pan across each scene (Fig. 10).",
    "masks": "Compare the exposure masks (Figs. 3 and 4).",
    "methods": "Compare with Nayar and Mitsunaga, Hajisharif et al. and patches (Fig. 9).",
    "motion": "Plot the score against motion, for sensors that code by exposure time.",
    "parameters": "Sweep β and λ of the published method (Fig. 6).",
    "patches": "Compare patch-based with convolutional sparse coding, with times (Figs. 2 and 5).",
    "readings": "Measure what neighbouring frames and a second readout gain over one frame.",
    "real_sensors": "Score coded captures made from real brackets, one in each folder of DIR.",
    "right_statements": "Count the photographs that are refused though rightly stated.",
    "scenes": "Score each scene, with its recovered range in stops (Figs. 1, 7 and 8).",
    "sensor_design": "Compare masks and meterings on a sensor with noise.",
    "shadows": "Score dark captures from sensors with no pedestal that code by time.",
    "subjects": "Try self-calibration on a right calibration, with unusual subjects.",
    "training_sets": "Learn filters from two training sets, and compare their results (§5).",
    "usable_range": "Measure the stops and the resolution of sensors with and without coding.",
    "wrong_statements": "Try wrong flags and wrong files, and count the harm that is written.",
}
# The defaults of those that let the user choose.
_METHODS = {
    "flicker": ["interpolation", "unrolled"],
    "masks": ["paper", "unrolled"],
    "methods": ["interpolation", "paper", "admm", "unrolled"],
    "patches": ["patches", "paper", "admm", "unrolled"],
    "scenes": ["paper", "unrolled"],
    "training_sets": ["paper", "admm"],
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options.new_parser("Run a study, which writes a table and a figure.")
    studies = parser.add_subparsers(dest="name", required=True, metavar="STUDY")
    for name, summary in STUDIES.items():
        own = studies.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _add_options(own, name)
    args = parser.parse_args(arguments)
    return run_command(lambda: _run(args))


def _add_options(parser: ArgumentParser, name: str) -> None:
    parser.add_argument(
        "scenes", type=Path, nargs="?", metavar="DIR", help="HDR scenes (default: the demo scene)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("runs/studies"),
        metavar="DIR",
        help="default %(default)s",
    )
    parser.add_argument(
        "--crop",
        type=options.positive_int,
        metavar="N",
        help="use each scene's N×N window of most contrast",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="one small crop and few iterations, to see that it runs",
    )
    if name in _METHODS:
        parser.add_argument("--methods", nargs="+", choices=METHODS, default=_METHODS[name])
    if name == "readings":
        parser.add_argument(
            "--videos", type=Path, nargs="+", default=[], metavar="FILE", help="to film again"
        )
    if name == "training_sets":
        parser.add_argument(
            "--data",
            type=Path,
            metavar="DIR",
            help="the second training set (default: drawn HDR scenes)",
        )


def _run(args: Namespace) -> None:
    from studies.study import Study

    own = (getattr(args, "methods", []), getattr(args, "data", None), getattr(args, "videos", []))
    study = Study(args.name, args.scenes, args.output, args.crop, args.quick, *own)
    print(study.write(*import_module(f"studies.{args.name}").run(study)))


if __name__ == "__main__":
    sys.exit(main())

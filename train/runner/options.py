"""The flags that the training scripts share. Nothing here imports torch."""

import argparse
from pathlib import Path

from csc_hdr.cli.options import add_hardware_options, positive_int


def add_run_options(
    parser: argparse.ArgumentParser, name: str, steps: int | None, validate_every: int | None
) -> None:
    parser.add_argument(
        "--val",
        type=Path,
        metavar="DIR",
        help="HDR scenes to validate on (default: the demo scene, or photographs for filters)",
    )
    parser.add_argument(
        "--run-dir",
        type=Path,
        default=Path("runs", name),
        metavar="DIR",
        help="logs and resume.ckpt (default %(default)s)",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help=f"the weights (default RUN_DIR/{name}.pt)"
    )
    parser.add_argument(
        "--steps",
        type=positive_int,
        default=steps,
        metavar="N",
        help=f"default {steps or 'by the objective'}",
    )
    parser.add_argument(
        "--validate-every",
        type=positive_int,
        default=validate_every,
        metavar="N",
        help=f"also saves (default {validate_every or 'by the objective'})",
    )
    parser.add_argument("--resume", action="store_true", help="go on from RUN_DIR/resume.ckpt")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="data-loading processes (default: none, or for a GPU the spare cores)",
    )
    parser.set_defaults(run_name=name)
    add_hardware_options(parser)

"""Score methods on scenes or fixed captures: a table, JSON and a TensorBoard dashboard."""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.methods.names import METHODS, check_options


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", metavar="DIR", help="default: the demo scene")
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["interpolation", "admm", "unrolled"]
    )
    parser.add_argument(
        "--sensor-ranges",
        type=Path,
        metavar="FILE",
        help='of fixed captures, as JSON: {"NAME": [lo, hi]}',
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("runs/evaluate"),
        metavar="DIR",
        help="default %(default)s",
    )
    options.add_solver_options(parser)
    options.add_camera_options(parser)
    options.add_hardware_options(parser)
    return parser.parse_args()


def run(args: Namespace) -> None:
    from csc_hdr.catalogue import make_reconstructor
    from csc_hdr.cli.cameras import camera_arguments
    from csc_hdr.distributed import Hardware
    from csc_hdr.evaluation.cases import find_cases
    from csc_hdr.evaluation.evaluator import evaluate

    solver_options = options.solver_arguments(args)
    check_options(args.methods, **solver_options)
    cases = find_cases(args.data, camera_arguments(args), args.sensor_ranges)
    methods = {method: make_reconstructor(method, **solver_options) for method in args.methods}
    if table := evaluate(
        cases, methods, args.output, Hardware(args.accelerator, args.devices, args.num_nodes)
    ):
        print(f"{table}\n\nFor pictures and error maps: tensorboard --logdir {args.output}")


if __name__ == "__main__":
    sys.exit(run_command(lambda: run(parse())))

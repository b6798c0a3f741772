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
        "--methods",
        nargs="+",
        default=["interpolation", "admm", "unrolled"],
        metavar="NAME",
        help=f"{', '.join(METHODS)}; or module:name, for a callable or a class of your own",
    )
    parser.add_argument("--cvvdp", action="store_true", help="also score by ColorVideoVDP")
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
    from csc_hdr.core.distributed import Hardware
    from csc_hdr.evaluation.cases import find_cases
    from csc_hdr.evaluation.comparison import method_named
    from csc_hdr.evaluation.dashboard import verdict
    from csc_hdr.evaluation.evaluator import score_cases
    from csc_hdr.jobs.simulate import SimulationSettings

    solver_options = options.solver_arguments(args)
    check_options(args.methods, **solver_options)
    camera_settings = SimulationSettings.among(vars(args))
    cases = find_cases(args.data, camera_settings.camera_arguments(), args.sensor_ranges)
    sys.path.append(str(Path.cwd()))  # where a user's own module lies
    methods = {name: method_named(name, **solver_options) for name in args.methods}
    hardware = Hardware(args.accelerator, args.devices, args.num_nodes)
    if table := score_cases(cases, methods, args.output, hardware, args.cvvdp):
        print(f"{table}\n\nIn PU21-PSNR, {verdict(table)}.")
        print(f"For pictures and error maps: tensorboard --logdir {args.output}")


if __name__ == "__main__":
    sys.exit(run_command(lambda: run(parse())))

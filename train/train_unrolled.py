"""Train the unrolled ADMM stages on HDR scenes, photographed on the fly by random cameras.

With camera flags or a calibration, train for that one camera; add --fine-tune to start from the
shipped weights.
"""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.methods.names import PRESETS


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        nargs="+",
        metavar="DIR",
        help="HDR scenes or photographs",
    )
    parser.add_argument("--preset", choices=PRESETS, default="default", help="the architecture")
    parser.add_argument(
        "--fine-tune",
        nargs="?",
        const="",
        metavar="FILE",
        help="start from these weights, or the shipped ones",
    )
    parser.add_argument("--batch-size", type=options.positive_int, default=6, metavar="N")
    parser.add_argument(
        "--crop-size", type=options.positive_int, default=64, metavar="N", help="a multiple of 16"
    )
    parser.add_argument(
        "--learning-rate",
        type=options.positive_float,
        metavar="X",
        help="default 0.004, or 0.0005 to fine-tune",
    )
    parser.add_argument(
        "--bayer-share", type=float, default=0.4, metavar="X", help="of the random cameras"
    )
    parser.add_argument(
        "--decay-share",
        type=float,
        default=0.7,
        metavar="X",
        help="the last share of the steps, over which the learning rate falls (default 0.7)",
    )
    options.add_run_options(parser, "unrolled", steps=18000, validate_every=500)
    options.add_camera_options(parser)
    return parser.parse_args()


def train(args: Namespace) -> None:
    import torch

    from csc_hdr import CodedCamera
    from csc_hdr.cli.cameras import camera_arguments, camera_files
    from csc_hdr.cli.training import data_options, run_from
    from csc_hdr.io.discovery import find_files
    from csc_hdr.io.weights import shipped
    from csc_hdr.learning import UnrolledData, UnrolledLearner

    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)  # gradients of clipped areas underflow, which slows a CPU
    paths, own = find_files(args.data), map(shipped, PRESETS[args.preset])
    start = own if args.fine_tune == "" else [args.fine_tune]
    run = run_from(args, [*start, *paths, *camera_files(args)])
    stated = camera_arguments(args)
    camera = CodedCamera(**stated) if stated else None
    learner = UnrolledLearner(
        args.preset,
        fine_tune=args.fine_tune or args.fine_tune is not None,
        mosaic=bool(camera.bayer) if camera else args.bayer_share > 0.5,
        learning_rate=args.learning_rate,
        decay_share=args.decay_share,
    )
    run.fit(
        learner,
        UnrolledData(paths, camera=camera, bayer_share=args.bayer_share, **data_options(args)),
    )
    print(f"wrote {run.output}")


def main() -> int:
    return run_command(lambda: train(parse()))


if __name__ == "__main__":
    sys.exit(main())

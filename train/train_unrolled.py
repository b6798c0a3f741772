"""Train the unrolled ADMM stages on HDR scenes, photographed on the fly by random cameras.

With camera flags or a calibration, train for that one camera; add --fine-tune to start from the
shipped weights.
"""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="HDR scenes")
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
        "--bayer-share", type=float, default=0.15, metavar="X", help="of the random cameras"
    )
    options.add_run_options(parser, "unrolled", steps=18000, validate_every=500)
    options.add_camera_options(parser)
    return parser.parse_args()


def train(args: Namespace) -> None:
    import torch

    from csc_hdr import CodedCamera
    from csc_hdr.cli.cameras import camera_arguments, camera_files
    from csc_hdr.cli.training import run_from, validation_scenes
    from csc_hdr.io.discovery import find_files
    from csc_hdr.io.files import check_output, make_folder
    from csc_hdr.io.images import read_image
    from csc_hdr.io.weights import load_model, shipped
    from csc_hdr.learning.images import trim_poles
    from csc_hdr.learning.simulated_crops import SimulatedCrops
    from csc_hdr.learning.unrolled import UnrolledTraining
    from csc_hdr.methods.unrolled.model import UnrolledADMM

    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)  # gradients of clipped areas underflow, which slows a CPU
    run, paths = run_from(args), find_files([args.data])
    start = None if args.fine_tune is None else args.fine_tune or shipped("unrolled.pt")
    make_folder(run.folder)
    check_output(run.output, [start, *paths, *camera_files(args)])
    stated = camera_arguments(args)
    camera = CodedCamera(**stated) if stated else None
    crops = SimulatedCrops(
        (trim_poles(read_image(path))[0] for path in paths),
        batch_size=args.batch_size,
        size=args.crop_size,
        bayer_share=args.bayer_share,
        camera=camera,
        seed=args.seed,
    )
    cameras = (
        {"val": camera}
        if camera
        else {"val": CodedCamera(), "val_bayer": CodedCamera(bayer="RGGB")}
    )
    UnrolledTraining(
        run,
        crops,
        load_model(start) if start else UnrolledADMM(),
        args.learning_rate or (0.0005 if start else 0.004),
        validation_scenes(args, 256, 512),
        cameras,
    ).fit()
    print(f"wrote {run.output}")


def main() -> int:
    return run_command(lambda: train(parse()))


if __name__ == "__main__":
    sys.exit(main())

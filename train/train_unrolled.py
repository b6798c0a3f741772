"""Train the unrolled ADMM stages on HDR scenes, photographed on the fly by random cameras.

With camera flags or a calibration, train for that one camera; add --fine-tune to start from the
shipped weights.
"""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from csc_hdr.camera.kinds import KINDS
from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.methods.names import PRESETS
from runner.options import add_run_options


def new_parser() -> ArgumentParser:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        nargs="+",
        metavar="DIR",
        help="HDR scenes or photographs; or captures NAME_coded.png with their truth",
    )
    parser.add_argument("--preset", choices=PRESETS, default="default", help="the architecture")
    parser.add_argument(
        "--fine-tune",
        nargs="?",
        const="",
        metavar="FILE",
        help="start from these weights, or the shipped ones",
    )
    parser.add_argument(
        "--stages", type=options.positive_int, metavar="N", help="deepen the model to this many"
    )
    parser.add_argument(
        "--batch-size", type=options.positive_int, metavar="N", help="default 6, or 16 on CUDA"
    )
    parser.add_argument(
        "--crop-size",
        type=options.positive_int,
        metavar="N",
        help="a multiple of 16 (default 64, or 128 on CUDA)",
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
        "--plain-share",
        type=float,
        default=0.06,
        metavar="X",
        help="of the crops, those with a wide, even area at an end of the sensor's range",
    )
    parser.add_argument(
        "--unmasked-share",
        type=float,
        default=0.0,
        metavar="X",
        help="of the random cameras, more that take ordinary photographs, with no mask",
    )
    parser.add_argument(
        "--apart-share",
        type=float,
        default=0.3,
        metavar="X",
        help="of the crops that move, those whose exposures have pauses between them",
    )
    parser.add_argument("--echo", action="store_true", help="learn from each batch twice")
    parser.add_argument(
        "--decay-share",
        type=float,
        default=0.7,
        metavar="X",
        help="the last share of the steps, over which the learning rate falls (default 0.7)",
    )
    parser.add_argument(
        "--final-rate",
        type=options.positive_float,
        metavar="X",
        help="to which it falls (default: nearly nothing)",
    )
    parser.add_argument(
        "--kind",
        choices=KINDS,
        help="only random cameras with no mosaic (colour), with a Bayer mosaic and no PSF (bayer), "
        "or with any other mosaic; timed ones code by time",
    )
    parser.add_argument(
        "--compile",
        action="store_true",
        help="for long runs on a GPU: compiling takes minutes, and a C++ compiler on a CPU",
    )
    add_run_options(parser, "unrolled", steps=18000, validate_every=500)
    options.add_camera_options(parser)
    return parser


def train(args: Namespace) -> None:
    import torch

    from csc_hdr.jobs.simulate import SimulationSettings
    from csc_hdr.learning import UnrolledData, UnrolledLearner
    from csc_hdr.methods.selection import preset_file
    from runner.flags import data_options, examples_of, files_in, run_from

    torch.set_flush_denormal(True)  # gradients of clipped areas underflow, which slows a CPU
    own = [preset_file(args.preset, kind) for kind in KINDS]
    start = own if args.fine_tune == "" else [args.fine_tune]
    camera_settings = SimulationSettings.among(vars(args))
    run = run_from(args, [*start, *files_in(args.data), *camera_settings.files()])
    drawn = ("bayer_share", "kind", "plain_share", "unmasked_share", "apart_share", "echo")
    crops = data_options(args, (6, 64), (16, 128)) | {name: getattr(args, name) for name in drawn}
    data = UnrolledData(**crops | examples_of(args, camera_settings.camera_arguments()))
    torch.manual_seed(args.seed)
    is_mostly_mosaics = args.bayer_share > 0.5
    learner = UnrolledLearner(
        args.preset,
        fine_tune=args.fine_tune or args.fine_tune is not None,
        kind=data.kinds[0] if len(data.kinds) == 1 else "mosaic" if is_mostly_mosaics else None,
        stages=args.stages,
        learning_rate=args.learning_rate,
        decay_share=args.decay_share,
        final_rate=args.final_rate,
        compile=args.compile,
    )
    run.fit(learner, data)
    print(f"wrote {run.output}")


def main() -> int:
    return run_command(lambda: train(new_parser().parse_args()))


if __name__ == "__main__":
    sys.exit(main())

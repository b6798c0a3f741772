"""Learn a bank of convolutional filters, through the solver or as the paper does (Eq. 4)."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.core.errors import InputError
from runner.options import add_run_options

_NAMES = ("filters", "size", "batch_size", "crop_size", "steps", "validate_every")
_DEFAULTS = {"hdr": (16, 5, 4, 32, 1500, 250), "paper": (100, 11, 4, 54, 1500, 100)}
_SIZES_ON_CUDA = {"hdr": (16, 64), "paper": (32, 54)}  # of a batch and a crop


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--objective",
        choices=_DEFAULTS,
        help="hdr (default) minimises the error of the log-admm solver; paper is Eq. 4",
    )
    parser.add_argument(
        "--data",
        type=Path,
        nargs="+",
        metavar="DIR",
        help="LDR or HDR images, or captures NAME_coded.png with their truth "
        "(default: photographs from scikit-image)",
    )
    parser.add_argument(
        "--fine-tune",
        nargs="?",
        const="",
        metavar="FILE",
        help="start from this bank, or the shipped one; that is the default for a stated camera",
    )
    for name, hdr, paper in zip(_NAMES[:4], *_DEFAULTS.values(), strict=False):
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=options.positive_int,
            metavar="N",
            help=f"default {hdr}, or {paper} for paper",
        )
    parser.add_argument(
        "--beta", type=options.positive_float, help="weight of paper's sparsity term (default 1)"
    )
    add_run_options(parser, "filters", steps=None, validate_every=None)
    options.add_camera_options(parser)
    return parser.parse_args()


def objective_of(args: Namespace) -> str:
    """Choose the objective. A resumed run keeps the one that it has."""
    from runner.resume import ResumeFile

    stored = ResumeFile(args.run_dir / "resume.ckpt", args.run_dir)
    if args.objective is None and stored.path.exists() and (args.resume or stored.was_requeued()):
        return "paper" if "energy" in stored.load_checkpoint()["state_dict"] else "hdr"
    return args.objective or "hdr"


def learn(args: Namespace) -> None:
    import torch

    from csc_hdr.io import load_filters
    from csc_hdr.jobs.simulate import SimulationSettings
    from csc_hdr.learning import BankLearner, FilterData, FilterLearner, UnrolledData
    from csc_hdr.learning.scenes import unseen_photographs
    from runner.flags import data_options, examples_of, files_in, run_from

    camera_settings = SimulationSettings.among(vars(args))
    objective, camera = objective_of(args), camera_settings.camera_arguments()
    if camera if objective == "paper" else args.beta:
        raise InputError("--beta is for --objective paper, and a camera for --objective hdr")
    has_own_shape = bool(args.filters or args.size)
    if has_own_shape and args.fine_tune is not None:
        raise InputError("a bank to fine-tune has its own --filters and --size")
    defaults = dict(zip(_NAMES, _DEFAULTS[objective], strict=True))
    sizes = defaults.pop("batch_size"), defaults.pop("crop_size")
    for name, default in defaults.items():
        setattr(args, name, getattr(args, name) or default)
    crops = data_options(args, sizes, _SIZES_ON_CUDA[objective])
    crops["validation"] = args.val or unseen_photographs()
    run = run_from(args, [*files_in(args.data), args.fine_tune, *camera_settings.files()])
    start: Any = args.filters
    if args.fine_tune is not None or (camera and not has_own_shape):
        start = load_filters(args.fine_tune) if args.fine_tune else load_filters(preset=objective)
        print(f"starting from {args.fine_tune or 'the shipped bank'}")
    if objective == "paper":
        learner = FilterLearner(start, args.size, beta=args.beta or 1.0, seed=args.seed)
        run.fit(learner, FilterData(args.data, **crops))
    else:
        torch.set_flush_denormal(True)  # gradients of clipped areas underflow, which slows a CPU
        crops["crop_size"] += -crops["crop_size"] % 16
        data = UnrolledData.for_a_bank(**crops | examples_of(args, camera))
        run.fit(BankLearner(start, args.size, seed=args.seed), data)
    print(f"wrote {run.output}")


def main() -> int:
    return run_command(lambda: learn(parse()))


if __name__ == "__main__":
    sys.exit(main())

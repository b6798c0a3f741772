"""Train the step that joins several readings. Each `--preset` has its own."""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.methods.names import PRESETS
from runner.options import add_run_options


def train(args: Namespace) -> None:
    import torch

    from csc_hdr.learning.readings import ReadingData, ReadingLearner
    from runner.flags import data_options, files_in, run_from

    torch.set_flush_denormal(True)
    run = run_from(args, [args.fine_tune, *files_in(args.data)])
    data = ReadingData(args.data, preset=args.preset, **data_options(args, (8, 48), (32, 64)))
    torch.manual_seed(args.seed)
    run.fit(ReadingLearner(args.preset, args.learning_rate, args.fine_tune), data)
    print(f"wrote {run.output}")


def main() -> int:
    parser = options.new_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, nargs="+", metavar="DIR")
    parser.add_argument("--preset", choices=PRESETS, default="default")
    parser.add_argument("--fine-tune", type=Path, metavar="FILE", help="start from these weights")
    parser.add_argument("--learning-rate", type=options.positive_float, default=0.011, metavar="X")
    parser.add_argument("--batch-size", type=options.positive_int, metavar="N")
    parser.add_argument("--crop-size", type=options.positive_int, metavar="N")
    add_run_options(parser, "readings", steps=30000, validate_every=2000)
    return run_command(lambda: train(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())

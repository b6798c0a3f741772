"""Learn a bank of convolutional filters from contrast-normalised images (Eq. 4)."""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="LDR or HDR images (default: ten photographs from scikit-image)",
    )
    parser.add_argument("--filters", type=options.positive_int, default=100, metavar="K")
    parser.add_argument(
        "--size", type=options.positive_int, default=11, metavar="N", help="of a filter"
    )
    parser.add_argument(
        "--beta", type=options.positive_float, default=1.0, help="weight of the sparsity term"
    )
    parser.add_argument("--batch-size", type=options.positive_int, default=4, metavar="N")
    parser.add_argument("--crop-size", type=options.positive_int, default=54, metavar="N")
    options.add_run_options(parser, "filters", steps=1500, validate_every=100)
    return parser.parse_args()


def learn(args: Namespace) -> None:
    from csc_hdr.cli.training import data_options, run_from
    from csc_hdr.io.discovery import find_files
    from csc_hdr.learning import FilterData, FilterLearner

    paths = find_files([args.data]) if args.data else None
    run = run_from(args, paths or [])
    learner = FilterLearner(args.filters, args.size, beta=args.beta, seed=args.seed)
    run.fit(learner, FilterData(paths, **data_options(args)))
    print(f"wrote {run.output}")


def main() -> int:
    return run_command(lambda: learn(parse()))


if __name__ == "__main__":
    sys.exit(main())

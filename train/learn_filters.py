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
    from csc_hdr import FilterBank
    from csc_hdr.cli.training import run_from, validation_scenes
    from csc_hdr.io.discovery import find_files
    from csc_hdr.io.files import check_output, make_folder
    from csc_hdr.io.images import read_raster
    from csc_hdr.learning.filters import FilterLearner, FilterTraining
    from csc_hdr.learning.images import NormalisedCrops, bundled_photographs

    run = run_from(args)
    paths = find_files([args.data]) if args.data else bundled_photographs()
    for path in paths:  # a bad file should stop the run now, not when its turn comes
        read_raster(path)
    make_folder(run.folder)
    check_output(run.output, paths)
    crops = NormalisedCrops(paths, args.batch_size, args.crop_size, args.seed)
    learner = FilterLearner(FilterBank.random(args.filters, args.size, seed=args.seed), args.beta)
    FilterTraining(run, crops, learner, validation_scenes(args, 128, 192)).fit()
    print(f"wrote {run.output}")


def main() -> int:
    return run_command(lambda: learn(parse()))


if __name__ == "__main__":
    sys.exit(main())

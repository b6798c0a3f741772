"""Learn the dictionary of the patch-based baseline, `--method patches`."""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="default: ten photographs from scikit-image"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("patch_dictionary.pt"), metavar="FILE"
    )
    parser.add_argument("--atoms", type=options.positive_int, default=256, metavar="K")
    parser.add_argument(
        "--size", type=options.positive_int, default=8, metavar="N", help="of a patch"
    )
    parser.add_argument("--rounds", type=options.positive_int, default=40, metavar="N")
    return parser.parse_args()


def learn(args: Namespace) -> None:
    from csc_hdr.io import save_filters
    from csc_hdr.io.discovery import find_files
    from csc_hdr.io.earlier_runs import set_aside
    from csc_hdr.io.files import check_output
    from csc_hdr.learning.images import NormalisedCrops, bundled_photographs
    from runner.patch_dictionary import learn_patch_dictionary

    paths = find_files([args.data]) if args.data else bundled_photographs()
    check_output(args.output, paths)
    patches = NormalisedCrops(paths, 150 * args.atoms, args.size)[0]
    atoms = learn_patch_dictionary(patches, args.atoms, 5, args.rounds)
    if place := set_aside(args.output.parent, copied=[args.output]):
        print(f"an earlier run's result is kept in {place}")
    save_filters(args.output, atoms)
    print(f"wrote {args.output}")


if __name__ == "__main__":
    sys.exit(run_command(lambda: learn(parse())))

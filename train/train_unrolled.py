"""Train the unrolled ADMM stages on HDR scenes, photographed on the fly by random cameras.

With camera flags or a calibration, train for that one camera; add --fine-tune to start from the
shipped weights.
"""

import sys

from csc_hdr.cli.reporting import run_command
from csc_hdr.cli.train_unrolled import new_parser, train


def main() -> int:
    return run_command(lambda: train(new_parser(__doc__).parse_args()))


if __name__ == "__main__":
    sys.exit(main())

"""Compare patch-based with convolutional sparse coding, with times (Figs. 2 and 5)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("patches", __doc__, ["patches", "paper", "admm", "unrolled"]))

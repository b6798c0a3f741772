"""Compare the exposure masks (Figs. 3 and 4)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("masks", __doc__, ["paper", "unrolled"]))

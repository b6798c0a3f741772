"""Score each scene, with its recovered range in stops (Figs. 1, 7 and 8)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("scenes", __doc__, ["paper", "unrolled"]))

"""Learn filters from two training sets, and compare their reconstructions (§5)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("training_sets", __doc__, ["paper", "admm"]))

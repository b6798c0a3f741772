"""Sweep β and λ of the published method (Fig. 6)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("parameters", __doc__))

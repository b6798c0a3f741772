"""Compare the trained model with interpolation across masks, PSFs, noise and mosaics."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("cameras", __doc__))

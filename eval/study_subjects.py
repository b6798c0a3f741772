"""Try self-calibration on a right calibration, with unusual subjects."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("subjects", __doc__))

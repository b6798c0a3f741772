"""Measure what a wrong calibration costs, and how much self-calibration wins back."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("calibration", __doc__))

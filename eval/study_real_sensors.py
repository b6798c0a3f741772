"""Score coded captures made from real exposure brackets. DIR holds a folder for each bracket."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("real_sensors", __doc__))

"""Plot the score against motion, for sensors that code by exposure time."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("motion", __doc__))

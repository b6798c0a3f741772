"""Compare masks and meterings on a sensor with noise."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("sensor_design", __doc__))

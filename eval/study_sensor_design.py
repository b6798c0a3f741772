"""The same as `study.py sensor_design`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["sensor_design", *sys.argv[1:]]))

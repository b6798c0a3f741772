"""The same as `study.py calibration`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["calibration", *sys.argv[1:]]))

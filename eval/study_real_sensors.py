"""The same as `study.py real_sensors`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["real_sensors", *sys.argv[1:]]))

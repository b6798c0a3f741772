"""The same as `study.py flicker`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["flicker", *sys.argv[1:]]))

"""The same as `study.py masks`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["masks", *sys.argv[1:]]))

"""The same as `study.py patches`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["patches", *sys.argv[1:]]))

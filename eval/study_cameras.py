"""The same as `study.py cameras`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["cameras", *sys.argv[1:]]))

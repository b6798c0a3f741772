"""The same as `study.py scenes`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["scenes", *sys.argv[1:]]))

"""The same as `study.py parameters`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["parameters", *sys.argv[1:]]))

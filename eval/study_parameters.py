"""The same as `study.py parameters`."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main(["parameters", *sys.argv[1:]]))

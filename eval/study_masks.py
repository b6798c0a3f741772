"""The same as `study.py masks`."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main(["masks", *sys.argv[1:]]))

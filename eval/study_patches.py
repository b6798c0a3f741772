"""The same as `study.py patches`."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main(["patches", *sys.argv[1:]]))

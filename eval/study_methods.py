"""The same as `study.py methods`."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main(["methods", *sys.argv[1:]]))
